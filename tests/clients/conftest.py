import asyncio
import contextlib

import pytest

from fawac_client import AsyncClient, Client


class Blocking:
    """Lets one test drive the async client as it does the other."""

    def __init__(self, loop, client):
        self._loop, self._client = loop, client

    def __getattr__(self, name):
        return lambda *a, **k: self._loop.run_until_complete(getattr(self._client, name)(*a, **k))


@pytest.fixture(params=["sync stream", "sync unary", "async stream", "async unary"])
def connect(request):
    with contextlib.closing(asyncio.new_event_loop()) as loop, contextlib.ExitStack() as stack:

        def make(address, **options):
            options = {"stream": "stream" in request.param, "deadline": 20} | options
            if request.param.startswith("sync"):
                client = Client(address, **options)
            else:
                client = Blocking(loop, AsyncClient(address, **options))
            stack.callback(client.close)
            return client

        yield make


@pytest.fixture
def robot():
    """Makes clients that run their policy themselves, and closes them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda address, **options: stack.enter_context(
            Client(address, **{"robot_id": "r", "on_robot": True, "deadline": 20} | options)
        )
