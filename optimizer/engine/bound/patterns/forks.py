"""The questions that part the plans at fixed prices in two, and what follows from each answer."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Record, Records, new_records
from edgefare.optimizer.engine.bound.patterns.gaps import (
    OPEN,
    Rules,
    assume,
    copy_gaps,
    narrow,
    permits,
    reconcile,
    widest_conflict,
)
from edgefare.optimizer.engine.bound.patterns.pricing import NO_DEMAND
from edgefare.optimizer.engine.bound.patterns.stock import Claim, Stock
from edgefare.optimizer.engine.jit import Meter, inlined, kernel

WAIVER, PLACEMENT, GAP, CORNER = range(4)
_MOST_DEPTH = 400  # a deeper part keeps its ceiling


class Fork(Record):
    """WAIVER: the service is waived. PLACEMENT: it is placed on the option `a`. GAP: on `scale`,
    `a` is at most `cut` above `b`. CORNER: it uses the corner `a`."""

    kind: int
    service: int
    a: int
    b: int
    scale: int
    cut: float
    stake: float  # about how much profit hangs on it
    passed: bool  # the side that is searched
    is_second: bool


class Path(NamedTuple):
    """From depth 1 on: the forks that lead to the part at hand, and what each has replaced."""

    forks: Records[Fork]  # [depth]
    claims: Records[Claim]  # [depth]
    gaps: Floats  # [depth, scale, option, option]


def new_path(stock: Stock) -> Path:
    gaps = np.empty((_MOST_DEPTH, *stock.gaps.shape[1:]))
    return Path(new_records(Fork, _MOST_DEPTH), new_records(Claim, _MOST_DEPTH), gaps)


@kernel
def enter(rules: Rules, stock: Stock, path: Path, depth: int, meter: Meter) -> bool:
    """Take the fork's side. False if it holds no plan; `leave` must follow even then."""
    fork = path.forks[depth]
    k = fork.service
    claim, gaps, scales, holds = stock.claims[k], stock.gaps[k], rules.scales[k], True
    path.claims[depth] = claim
    copy_gaps(gaps, path.gaps[depth], scales)
    if fork.kind == WAIVER:
        claim.may_waive, claim.may_keep_limit = fork.passed, not fork.passed
    elif fork.kind == PLACEMENT:
        claim.taken |= fork.passed << fork.a
        claim.shut |= (not fork.passed) << fork.a
    elif fork.kind == GAP:
        a, b = (fork.a, fork.b) if fork.passed else (fork.b, fork.a)
        holds = narrow(gaps[fork.scale], a, b, fork.cut if fork.passed else -fork.cut)
    elif fork.passed:
        holds = assume(rules, gaps, fork.a, scales, meter)
        rules.corners[fork.a].used_since = depth
        claim.taken |= rules.corners[fork.a].nodes
    else:
        rules.corners[fork.a].closed_since = depth
    has_new_gaps = fork.kind in (GAP, CORNER)
    if not holds or (has_new_gaps and scales > 1 and not reconcile(gaps)):
        return False
    _close_ruled_out(rules, stock, k, depth, has_new_gaps, meter)
    return True


@inlined
def _close_ruled_out(
    rules: Rules, stock: Stock, k: int, depth: int, has_new_gaps: bool, meter: Meter
) -> None:
    claim, gaps, scales = stock.claims[k], stock.gaps[k], rules.scales[k]
    for q in range(rules.start[k, 0, 0], rules.start[k, 1, -1]):
        corner = rules.corners[q]
        if corner.closed_since == OPEN and (
            corner.nodes & claim.shut or (has_new_gaps and not permits(rules, gaps, q, scales))
        ):
            corner.closed_since = depth
        meter[0].work += 1 + has_new_gaps * len(gaps[0]) // 2
    for c in range(stock.columns.start[k], stock.columns.start[k + 1]):
        pattern = stock.patterns[c]
        if pattern.closed_since == OPEN:
            stays = claim.may_waive if stock.columns.choices[c].waived else claim.may_keep_limit
            stays &= not pattern.placed & claim.shut
            for q in stock.corners[c]:
                stays &= q == NO_DEMAND or rules.corners[q].closed_since == OPEN
            if stays and has_new_gaps:
                stays = widest_conflict(gaps, stock.pattern_gaps[c], scales)[0] == 0
            pattern.closed_since = OPEN if stays else depth
            meter[0].work += stock.corners.shape[1] // 2 + has_new_gaps * gaps[0].size // 2


@kernel
def leave(rules: Rules, stock: Stock, path: Path, depth: int) -> None:
    k = path.forks[depth].service
    stock.claims[k] = path.claims[depth]
    copy_gaps(path.gaps[depth], stock.gaps[k], rules.scales[k])
    for q in range(rules.start[k, 0, 0], rules.start[k, 1, -1]):
        corner = rules.corners[q]
        corner.closed_since = OPEN if corner.closed_since >= depth else corner.closed_since
        corner.used_since = OPEN if corner.used_since >= depth else corner.used_since
    for c in range(stock.columns.start[k], stock.columns.start[k + 1]):
        pattern = stock.patterns[c]
        pattern.closed_since = OPEN if pattern.closed_since >= depth else pattern.closed_since
