"""The floor: a grpcio server that does nothing. python -m benchmarks.empty_server sync|aio PORT"""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
import uvloop

from fawac.v1.policy_pb2 import GetActionResponse
from fawac.v1.policy_pb2_grpc import PolicyServiceServicer, add_PolicyServiceServicer_to_server

ANSWER = GetActionResponse(action=[0, 0], policy="empty")


class Sync(PolicyServiceServicer):
    def GetAction(self, request: Any, context: Any) -> GetActionResponse:
        return ANSWER

    def StreamActions(self, requests: Any, context: Any) -> Iterator[GetActionResponse]:
        for _ in requests:
            yield ANSWER


class Aio(PolicyServiceServicer):
    async def GetAction(self, request: Any, context: Any) -> GetActionResponse:
        return ANSWER

    async def StreamActions(self, requests: Any, context: Any) -> None:
        while await context.read() is not grpc.aio.EOF:
            await context.write(ANSWER)


def listen(server: Any, servicer: PolicyServiceServicer) -> Any:
    add_PolicyServiceServicer_to_server(servicer, server)
    server.add_insecure_port(f"127.0.0.1:{sys.argv[2]}")
    return server


async def serve_aio() -> None:
    server = listen(grpc.aio.server(), Aio())
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    if sys.argv[1] == "aio":
        uvloop.run(serve_aio())
    else:
        threaded = listen(grpc.server(ThreadPoolExecutor(64)), Sync())
        threaded.start()
        threaded.wait_for_termination()
