"""Where the clients' base class was released."""

from fawac_client.client import ClientBase as Session

__all__ = ["Session"]
