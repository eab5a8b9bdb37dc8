"""Carries a policy's memory along a stream whose requests name no robot, and so have no episode."""

from collections.abc import Sequence

from fawac.arrays import Floats
from fawac.bundle.memory import resumed, set_applied_action
from fawac.bundle.runtime import ModelOutput
from fawac.errors import InvalidRequestError
from fawac.v1.policy_pb2 import GetActionRequest
from fawac_serving.acting.catalog import LoadedPolicy


def no_memory_error(policy: LoadedPolicy) -> InvalidRequestError:
    """Return the error for a lone call to a policy that uses the recent past."""
    uses = {
        "--history off": policy.manifest.history_size,
        "no --rate-limit": policy.is_rate_limited,
    }
    fix = " and ".join(flag for flag, is_used in uses.items() if is_used)
    return InvalidRequestError(
        f"{policy.name} uses the recent past, which a lone call does not have. Give each "
        f"GetAction a robot_id, or call StreamActions; or train it with {fix}."
    )


class StreamMemory:
    """One stream's memory. It starts afresh at a `step` of 0, or with another version."""

    __slots__ = ("_memory", "_version")

    def __init__(self) -> None:
        self._memory: Floats | None = None
        self._version = ("", "")

    def run(
        self, policy: LoadedPolicy, request: GetActionRequest, observation: list[float]
    ) -> ModelOutput:
        """Run a policy's graph on a request's observation, with the memory of the steps before."""
        is_first = request.HasField("step") and request.step == 0
        if is_first or self._version != (policy.name, policy.version):
            self._version = (policy.name, policy.version)
            self._memory = None if is_first else resumed(policy.manifest, request.applied_action)
        set_applied_action(self._memory, request.applied_action)
        return policy.single_row(observation, self._memory)

    def keep(self, output: ModelOutput, action: Sequence[float]) -> None:
        """Remember a step that was answered with this action, which may be the shield's."""
        self._memory = output.memory
        set_applied_action(self._memory, action)
