"""Describes a bundle on the wire, and reads its limits back from there."""

import math

from fawac.bundle.manifest import Manifest
from fawac.costs.limits import CostLimit
from fawac.v1.policy_pb2 import Cost, Policy


def describe_policy(name: str, version: str, is_default: bool, manifest: Manifest) -> Policy:
    """Return a policy as ListPolicies gives it."""
    alike = set(Policy.DESCRIPTOR.fields_by_name) - {"costs", "rate_limits"}
    costs = [
        Cost(
            name=cost.limit.name,
            kappa=cost.kappa,
            limit=cost.limit.total,
            max_share=cost.limit.max_share,
        )
        for cost in manifest.costs
    ]
    return Policy(
        name=name,
        version=version,
        is_default=is_default,
        costs=costs,
        rate_limits=[limit or math.inf for limit in manifest.rate_limits],
        **manifest.model_dump(include=alike),
    )


def limits_of(policy: Policy) -> tuple[CostLimit, ...]:
    """Return the limit on each of a described policy's costs."""
    limits = tuple(
        CostLimit(name=cost.name, total=cost.limit, max_share=cost.max_share or None)
        for cost in policy.costs
    )
    return limits or (CostLimit(total=policy.cost_limit),)
