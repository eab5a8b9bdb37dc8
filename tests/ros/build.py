"""Builds real ROS messages for a test: a line of JSON in, and the message or the error out."""

import json
import sys

from builtin_interfaces.msg import Time
from plant import plain

from fawac.errors import ConfigError
from fawac_client.ros.publishing.builder import MessageBuilder

for kind, action, constants in map(json.loads, sys.stdin):
    try:
        builder = MessageBuilder(kind, action, constants, step_seconds=0.75)
        answer = builder.build(action, Time(sec=7))
    except ConfigError as error:
        answer = str(error)
    print(json.dumps(answer, default=plain), flush=True)
