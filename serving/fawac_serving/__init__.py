"""Bundles in; actions, flags, alerts and verdicts out."""

from fawac.moved import forward

forward(
    __name__,
    {
        "alerts": "watch.alerts",
        "batcher": "acting.batcher",
        "catalog": "acting.catalog",
        "decision": "acting.decision",
        "episode": "acting.episode",
        "experiments.database": "store.database",
        "experiments.ledger": "store.ledger",
        "experiments.outcome": "store.outcome",
        "experiments.schema": "store.schema",
        "experiments.store": "store.store",
        "fleet": "acting.fleet",
        "live": "web.live",
        "logs": "watch.logs",
        "metrics": "watch.metrics",
        "recorder": "store.recorder",
        "shadow": "acting.shadow",
        "tape": "store.tape",
        "webhook": "watch.pagers.webhook",
    },
)
