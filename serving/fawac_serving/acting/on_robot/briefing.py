"""Builds the briefing, which tells a robot what to run, and streams the bundles that it fetches."""

import hashlib
from collections.abc import Iterator

from fawac.errors import ForbiddenError, NotFoundError
from fawac.v1.on_robot_pb2 import Briefing, FetchBundleResponse, Offer
from fawac_serving.acting.catalog import Catalog
from fawac_serving.config import ServeConfig
from fawac_serving.experiments.routing import Router

CHUNK_BYTES = 256 * 1024


class BriefingBuilder:
    """Describes the server's policies and routing to robots, and sends them its bundles."""

    def __init__(self, config: ServeConfig, catalog: Catalog, router: Router) -> None:
        self._config = config
        self._catalog = catalog
        self._router = router
        self._state: tuple[object, ...] = ()
        self._briefing = Briefing()

    def current(self) -> Briefing:
        """Return the briefing: the same object, until something in it changes."""
        state = (self._catalog.policies, self._router.routing)
        if state != self._state:
            self._briefing = self._build()
            self._state = state
        return self._briefing

    def _build(self) -> Briefing:
        config = self._config
        routing = self._router.routing
        experiment = self._router.experiment
        stopped = list(experiment.stopped) if experiment else []
        arms = experiment.weights if experiment else {}
        return Briefing(
            offers=[
                Offer(
                    policy=name,
                    version=policy.version,
                    manifest_sha256=hashlib.sha256(policy.manifest_json).hexdigest(),
                )
                for name, policy in self._catalog.policies.items()
            ],
            default_policy=routing.default,
            experiment=routing.experiment,
            epoch=routing.epoch,
            unit=routing.unit,
            shares=routing.shares,
            open_arms=[arm for arm in arms if arm not in stopped],
            stopped_arms=stopped,
            shield=config.shield,
            allow_harmful_shield=config.allow_harmful_shield,
            alert_rate=config.alert_rate,
            record=config.record is not None,
        )

    def bundle_chunks(self, name: str, version: str) -> Iterator[FetchBundleResponse]:
        """Yield a policy's manifest and graph, side by side, in chunks.

        Raises:
            ForbiddenError: The server does not share its bundles.
            NotFoundError: That version is not the loaded one.
        """
        if not self._config.share_bundles:
            raise ForbiddenError(
                "This server keeps its bundles to itself (--no-share-bundles). Start it without "
                "that flag, or leave out on_robot."
            )
        policy = self._catalog.get(name)
        if version != policy.version:
            raise NotFoundError(f"{name} is at version {policy.version}.")
        manifest = policy.manifest_json
        graph = policy.graph
        for start in range(0, max(len(manifest), len(graph)), CHUNK_BYTES):
            chunk = slice(start, start + CHUNK_BYTES)
            yield FetchBundleResponse(manifest=manifest[chunk], graph=graph[chunk])
