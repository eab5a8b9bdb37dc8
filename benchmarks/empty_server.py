"""The floor: a grpcio server that does nothing, or with a BUNDLE, nothing but run its graph.

python -m benchmarks.empty_server sync|aio PORT [BUNDLE]
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc
import uvloop

from fawac.bundle import read_bundle
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.v1.policy_pb2 import GetActionResponse
from fawac.v1.policy_pb2_grpc import PolicyServiceServicer, add_PolicyServiceServicer_to_server

ANSWER = GetActionResponse(action=[0, 0], policy="empty")
run = SingleRowRuntime(Runtime(read_bundle(Path(sys.argv[3])))) if sys.argv[3:] else None


def answer(request: Any) -> GetActionResponse:
    if run:
        run(request.observation[:])
    return ANSWER


class Sync(PolicyServiceServicer):
    def GetAction(self, request: Any, context: Any) -> GetActionResponse:
        return answer(request)

    def StreamActions(self, requests: Any, context: Any) -> Iterator[GetActionResponse]:
        return map(answer, requests)


class Aio(PolicyServiceServicer):
    async def GetAction(self, request: Any, context: Any) -> GetActionResponse:
        return answer(request)

    async def StreamActions(self, requests: Any, context: Any) -> None:
        while (request := await context.read()) is not grpc.aio.EOF:
            await context.write(answer(request))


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
