"""A robot's connection details, which change when it must leave a full replica for another."""

import hashlib
import json
import time
from typing import Any

import grpc

from fawac_client.connection import Security

ROUTING_HEADER = "fawac-robot"
SHUFFLED = json.dumps({"loadBalancingConfig": [{"pick_first": {"shuffleAddressList": True}}]})
# HAProxy turns the refusal of an open stream into a cancellation.
REFUSALS = (grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.CANCELLED)
# A move may land on the same replica. After a few, every one is likely to be full.
QUICK_MOVES = 8
SECONDS_BETWEEN_LATER_MOVES = 0.25


class Endpoint:
    """The server's address, with the credentials and the routing header of one robot.

    A move takes a new connection, to any of the address's hosts, under a new routing header. So it
    works by DNS, through a balancer of connections, and through one that hashes calls.
    """

    def __init__(self, address: str, robot_id: str, security: Security) -> None:
        self.address = address
        self._robot_id = robot_id
        self._security = security
        self._moves = 0
        self._moved_at = 0.0
        self.refusals = 0  # Since the last answer.
        self.metadata = self._metadata()

    def _metadata(self) -> tuple[tuple[str, str], ...]:
        if not (self._robot_id or self._moves):
            return self._security.metadata
        key = f"{self._robot_id} {self._moves}" if self._moves else self._robot_id
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]  # Headers must be ASCII.
        return (*self._security.metadata, (ROUTING_HEADER, digest))

    def channel(self, api: Any, *own: tuple[str, object]) -> Any:
        """Open a channel with these options added. `api` is `grpc` or `grpc.aio`."""
        options = [("grpc.service_config", SHUFFLED)] if self._moves else []
        return self._security.channel(api, self.address, *options, *own)

    def move(self) -> bool:
        """Choose a new header, after which take a new `channel`. Return False if it is too soon."""
        now = time.monotonic()
        self.refusals += 1
        if self.refusals > QUICK_MOVES and now < self._moved_at + SECONDS_BETWEEN_LATER_MOVES:
            return False
        self._moves = self._moves + 1
        self._moved_at = now
        self.metadata = self._metadata()
        return True
