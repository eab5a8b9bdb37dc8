"""What runs on the robot."""

from fawac.monitor.settings import CostValue
from fawac_client.aio import AsyncClient
from fawac_client.client import Client
from fawac_client.connection import CallError, Security
from fawac_client.decision import Decision
from fawac_client.fallback import FixedAction, LocalPolicy, OwnAction

__all__ = [
    "AsyncClient",
    "CallError",
    "Client",
    "CostValue",
    "Decision",
    "FixedAction",
    "LocalPolicy",
    "OwnAction",
    "Security",
]
