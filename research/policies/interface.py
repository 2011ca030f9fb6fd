"""What a policy sees, and what it answers."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from edgefare.optimizer import Market, Plan


@dataclass(frozen=True)
class Observation:
    """What the platform knows after a period. It holds nothing of the true market."""

    step: int
    """The decisions made so far."""
    time: datetime
    """When the period that was just seen began."""
    period_hours: float
    """The usual length of a period."""
    market: Market
    """As declared, with the demand just seen and the contracts of the period to come."""
    purchases: dict[str, dict[str, float]]
    """The vCPU that each service got on each of its nodes. Empty at step 0."""
    profit: float | None
    """What those purchases earned, per hour. None at step 0."""


@dataclass(frozen=True)
class Decision:
    """The arguments of `evaluate`, for the period to come."""

    prices: Mapping[str, float]
    placement: Mapping[str, Iterable[str]]
    quotas: Mapping[str, Mapping[str, float]] | None = None
    waived: Collection[str] = ()

    @classmethod
    def from_plan(cls, plan: Plan) -> Self:
        shares = plan.services.items()
        return cls(
            dict(plan.prices),
            {name: list(share.vcpu) for name, share in shares},
            {name: dict(share.quota) for name, share in shares if share.quota} or None,
            [name for name, share in shares if share.waived],
        )


Policy = Callable[[Observation], Decision]
