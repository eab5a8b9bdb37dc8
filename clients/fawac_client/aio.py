"""The asyncio client."""

from typing_extensions import Self

from fawac.v1.policy_pb2 import Policy
from fawac_client.client import ClientBase
from fawac_client.decision import Decision
from fawac_client.values import Cost, Values


class AsyncClient(ClientBase):
    """One robot's connection to a fawac server. Its methods are `Client`'s, awaited."""

    _is_async = True

    async def act(
        self,
        observation: Values,
        reward: float | None = None,
        cost: Cost | None = None,
        applied_action: Values | None = None,
        own_action: Values | None = None,
    ) -> Decision:
        """Get the action for one observation. See `Client.act`."""
        return await self._act(observation, reward, cost, applied_action, own_action)

    async def end_episode(
        self,
        reward: float | None = None,
        cost: Cost | None = None,
        observation: Values | None = None,
        terminated: bool = False,
        applied_action: Values | None = None,
    ) -> bool:
        """Report the episode's last step, and send its outcome. See `Client.end_episode`."""
        return await self._end_episode(reward, cost, observation, terminated, applied_action)

    async def flush(self) -> bool:
        """Send the outcomes that are waiting. See `Client.flush`."""
        return await self._flush()

    async def policies(self) -> list[Policy]:
        """Return the policies that can be run. See `Client.policies`."""
        return await self._policies()

    async def close(self) -> None:
        """Send what can be sent, save the rest for the next run, and disconnect."""
        await self._close()

    async def __aenter__(self) -> Self:
        await self._backend.start()
        return self

    async def __aexit__(self, _type: object = None, error: object = None, *_: object) -> None:
        self._note_exit(error)
        await self.close()
