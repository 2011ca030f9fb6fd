"""For a box of single prices: replaces relaxed answers by those that one menu could bring about."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Flags, Records
from edgefare.optimizer.engine.bound.books import Relaxation, close_books, note_sale
from edgefare.optimizer.engine.jit import Meter, inlined, kernel
from edgefare.optimizer.engine.menu_bound.spans import NO_ANCHOR, NOBODY, is_covered
from edgefare.optimizer.engine.menu_bound.splitting import (
    UNKNOWN,
    Splitting,
    lay_cuts,
    new_splitting,
    split_until,
)
from edgefare.optimizer.engine.tables import Range, Tables, may_waive

_MOST_ROUTES_A_SERVICE = 1000  # beyond this, one box takes as long as thousands of relaxed ones
_CUTS = 32  # few, since most nodes have one price here
_SLACK = 3e-4  # of what the demand would pay at the top price; a smaller fall is not worth proving
_MOST_WORK_A_SERVICE = 3_000_000  # then its relaxed answer stands


class Repricing(NamedTuple):
    covered: Flags  # [k]
    splitting: Splitting


def new_repricing(tables: Tables) -> Repricing:
    splitting, is_small = new_splitting(tables), tables.delay.size <= _MOST_ROUTES_A_SERVICE
    lay_cuts(tables, splitting, _CUTS)
    covered = [is_small and is_covered(tables, k) for k in range(len(tables.services))]
    return Repricing(np.array(covered, np.bool_), splitting)


@kernel
def reprice(
    tables: Tables,
    relaxation: Relaxation,
    repricing: Repricing,
    ranges: Records[Range],
    meter: Meter,
) -> float:
    """After `ceiling_at`. Returns by how much its ceiling falls."""
    splitting, fall = repricing.splitting, 0.0
    state, part = splitting.state[0], splitting.spans.part[0]
    for k in range(len(tables.services)):
        service, answer = tables.services[k], relaxation.answers[k]
        state.slack = _SLACK * tables.terms[0].top_price * service.demand
        if not repricing.covered[k] or may_waive(tables, k) or answer.value <= state.slack:
            continue
        _load(tables, relaxation, splitting, ranges, k)
        state.threshold, state.highest, state.depth = -np.inf, -np.inf, -1
        until = meter[0].work + _MOST_WORK_A_SERVICE
        last = len(ranges) - 1 if service.waivable else NO_ANCHOR
        for anchor in range(NOBODY if service.waivable else NO_ANCHOR, last + 1):
            if state.depth < 0 and state.threshold < answer.value:
                part.anchor, state.depth = anchor, 0
                split_until(tables, splitting, answer.value, until, meter)
        if state.depth < 0 and state.threshold < answer.value and state.highest > -np.inf:
            fall += answer.value - state.highest
            _book(tables, relaxation, splitting, k)
    return fall


@inlined
def _load(
    tables: Tables, relaxation: Relaxation, splitting: Splitting, ranges: Records[Range], k: int
) -> None:
    part = splitting.spans.part[0]
    part.service, part.points, part.waived = k, 0, False
    for i in range(len(tables.cloud_delay)):
        splitting.spans.points[part.points] = i
        part.points += tables.demand[k, i] > 0
    for j in range(len(ranges)):
        span = splitting.spans.spans[j]
        span.low, span.high, span.is_local, span.charge = (
            0.0,
            np.inf,
            True,
            relaxation.charges[k, j],
        )
        span.first_level = ranges[j].low
        span.last_level = -1 if tables.pairs[k, j].barred else ranges[j].high
        span.room = 0.0 if tables.terms[0].quotas else tables.nodes[j].vcpu
        span.roomy_since = span.capped_since = UNKNOWN


@inlined
def _book(tables: Tables, relaxation: Relaxation, splitting: Splitting, k: int) -> None:
    for sales in relaxation.sales[k]:
        sales.vcpu, sales.revenue, sales.square = 0.0, 0.0, 0.0
    for position in range(splitting.spans.part[0].points):
        pick, vcpu = splitting.best[position], tables.demand[k, splitting.spans.points[position]]
        if pick.near >= 0:
            note_sale(relaxation.sales[k, pick.near], vcpu * pick.share, pick.near_price)
        if pick.far >= 0:
            note_sale(relaxation.sales[k, pick.far], vcpu * (1 - pick.share), pick.far_price)
    close_books(tables, relaxation, k)
