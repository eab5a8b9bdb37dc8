"""The one place where errors become status codes, and where calls in flight are limited."""

import functools
import logging
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar

import grpc

from fawac import errors
from fawac_serving.rpc.backlog import Backlog
from fawac_serving.service import Service

Context = grpc.aio.ServicerContext[Any, Any]
FrontT = TypeVar("FrontT", bound="FrontEnd")
Request = TypeVar("Request")
Response = TypeVar("Response")
Method = Callable[[FrontT, Request, Context], Coroutine[Any, Any, Response]]

CODES: dict[type[Exception], grpc.StatusCode] = {
    errors.InvalidRequestError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.ConfigError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.ForbiddenError: grpc.StatusCode.PERMISSION_DENIED,
    errors.ConflictError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.BundleError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.OverloadedError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.StorageError: grpc.StatusCode.UNAVAILABLE,
    errors.InferenceError: grpc.StatusCode.INTERNAL,
}
MAX_DETAILS_LENGTH = 1000  # They travel in a header, whose size clients limit.

log = logging.getLogger(__name__)


class FrontEnd:
    """The base of each gRPC service."""

    backlog: Backlog | None = None

    def __init__(self, service: Service) -> None:
        self.service = service

    async def refuse(self, context: Context, error: Exception) -> NoReturn:
        """End a call with the status for this error. An unexpected one is logged, not sent."""
        code = CODES.get(type(error))
        details = str(error)[:MAX_DETAILS_LENGTH]
        if code is None:
            log.error("A call failed unexpectedly.", exc_info=error)
            code = grpc.StatusCode.INTERNAL
            details = "Internal error; see the server's log."
        self.service.metrics.errors.labels(code.name).inc()
        await context.abort(code, details)


def unary(method: Method[FrontT, Request, Response]) -> Method[FrontT, Request, Response]:
    """Wrap a unary RPC, to refuse calls under overload and to turn errors into status codes.

    Each RPC counts its own calls in flight, so outcomes stuck on a dead database never crowd out
    actions. grpcio's own limit is not used: it can stop limiting after refusals.
    """
    in_flight = 0

    @functools.wraps(method)
    async def handle(self: FrontT, request: Request, context: Context) -> Response:
        nonlocal in_flight
        in_flight += 1
        try:
            is_queue_too_long = self.backlog is not None and not self.backlog.admits()
            if is_queue_too_long or in_flight > self.service.config.max_calls:
                raise errors.OverloadedError("Too many calls are in flight. Try again shortly.")
            return await method(self, request, context)
        except Exception as error:
            await self.refuse(context, error)
        finally:
            in_flight -= 1

    return handle
