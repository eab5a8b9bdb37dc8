"""Checks the bearer token of every call but health."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from fawac_serving.access import Access, Role
from fawac_serving.rpc.status import Context
from fawac_serving.watch.metrics import Metrics

OPEN_SERVICE = "/grpc.health.v1.Health/"
ROBOT_SERVICES = (
    "/fawac.v1.PolicyService/",
    "/fawac.v1.OnRobotService/",
    "/inference.",
    "/grpc.reflection.",
)
VIEWER_METHODS = {
    f"/fawac.v1.AdminService/{name}"
    for name in (
        *("WatchAlerts", "ListIncidents", "GetIncident", "CountIncidents", "ListSilences"),
        *("ListRobots", "PlanExperiment", "ReportExperiment"),
    )
}
NEEDS = {
    Role.VIEWER: "This call needs an admin token, or a viewer token.",
    Role.ROBOT: "This call needs a robot token.",
    Role.ADMIN: "This call needs an admin token.",
}
LIST_POLICIES = "/fawac.v1.PolicyService/ListPolicies"


def _needed_role(method: str, caller: Role) -> Role:
    """Whatever is not listed needs an admin, so a method that is added later starts out closed."""
    if method in VIEWER_METHODS or (method == LIST_POLICIES and caller is Role.VIEWER):
        return Role.VIEWER
    return Role.ROBOT if method.startswith(ROBOT_SERVICES) else Role.ADMIN


class TokenCheck(grpc.aio.ServerInterceptor):
    """A gRPC interceptor that refuses a call whose token gives too low a role."""

    def __init__(self, access: Access, metrics: Metrics) -> None:
        self._access = access
        self._metrics = metrics

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        """Return the call's own handler, or one that refuses it."""
        method = handler_call_details.method
        header = str(dict(handler_call_details.invocation_metadata).get("authorization", ""))
        scheme, _, token = header.partition(" ")
        role = self._access.role_of(token.strip() if scheme.lower() == "bearer" else "")
        needed = _needed_role(method, role)
        if role.may(needed) or method.startswith(OPEN_SERVICE):
            return await continuation(handler_call_details)

        code = grpc.StatusCode.PERMISSION_DENIED
        details = NEEDS[needed]
        if role is Role.NOBODY:
            code = grpc.StatusCode.UNAUTHENTICATED
            details = "Send a valid token, as `authorization: Bearer TOKEN`."
        self._metrics.errors.labels(code.name).inc()

        async def refuse(_: object, context: Context) -> None:
            await context.abort(code, details)

        return grpc.stream_stream_rpc_method_handler(refuse)
