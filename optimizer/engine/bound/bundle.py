"""Lowers the relaxation's ceiling for one box, by column generation from its parent's multipliers.

Each round keeps every service's relaxed answer. `rents.py` then finds the multipliers that these
answers favour, near the best ones so far. They are only a proposal: each ceiling comes from the
relaxation.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Ints, Record, Records, Records2D, new_records
from edgefare.optimizer.engine.bound.books import Relaxation, Sales
from edgefare.optimizer.engine.bound.caps import use_a_vcpu
from edgefare.optimizer.engine.bound.relaxation import ceiling_at
from edgefare.optimizer.engine.bound.rents import (
    Choice,
    Columns,
    Rents,
    lowest_ceiling,
    member,
    new_rents,
)
from edgefare.optimizer.engine.jit import Meter, halted, inlined, kernel
from edgefare.optimizer.engine.tables import Range, Tables

_MOST_ROUNDS, _LEAST_ROUNDS = 24, 2  # fewer where the answers would not fit into the bytes
_MOST_BYTES = 50_000_000
# A split can move a rent by a whole price level, so the trust region starts wide. It shrinks
# after a step that did not lower the ceiling.
_FIRST_RADIUS, _RADIUS_FALL = 0.1, 0.9
_PRECISION = 0.25  # of what is sure to stay above the cutoff; a split gains more than the rest


class Descent(Record):
    ceiling: float
    promised: float  # by the answers so far, at the multipliers that are being tried
    radius: float  # of the trust region, as a share of each multiplier's usual size
    rounds: int
    is_held_back: bool  # by the trust region


class Bundle(NamedTuple):
    descent: Records[Descent]  # one record
    relaxation: Relaxation
    rows: Ints  # the multipliers that can matter, the nodes' first
    columns: Columns
    counts: Ints  # [k]
    rents: Rents
    sales: Records2D[Sales]  # [column, j]
    mixed: Records[Sales]  # [j]: those of the last mix


def new_bundle(tables: Tables, relaxation: Relaxation) -> Bundle:
    services, nodes = tables.pairs.shape
    matters = np.ones(len(relaxation.multipliers), np.bool_)
    matters[nodes : nodes + services] = tables.services["spare_budget"] < np.inf
    rows = np.flatnonzero(matters)
    round_bytes = max(services, 1) * (8 * len(rows) + Sales.dtype.itemsize * nodes)
    rounds = min(max(_MOST_BYTES // round_bytes, _LEAST_ROUNDS), _MOST_ROUNDS)
    most = services * rounds
    columns = Columns(
        rounds * np.arange(services + 1), new_records(Choice, most), np.empty((most, len(rows)))
    )
    columns.choices["service"] = np.arange(most) // rounds
    rents = new_rents(services, most, len(rows))
    rents.basis["nodes"], rents.basis["resources"] = nodes, len(rows)
    return Bundle(
        new_records(Descent, 1),
        relaxation,
        rows,
        columns,
        np.zeros(services, np.int64),
        rents,
        new_records(Sales, (most, nodes), np.empty),
        new_records(Sales, nodes),
    )


@inlined
def begin_descent(tables: Tables, bundle: Bundle, ranges: Records[Range]) -> None:
    """Start from the multipliers' `best` values."""
    multipliers, descent = bundle.relaxation.multipliers, bundle.descent[0]
    for c in range(len(multipliers)):
        multipliers[c].floor = 0.0
        if c < len(ranges) and ranges[c].may_rest:  # below this, the node is better off resting
            multipliers[c].floor = tables.nodes[c].fixed_cost / tables.nodes[c].vcpu
        multipliers[c].value = max(multipliers[c].best, multipliers[c].floor)
    descent.ceiling, descent.promised, descent.radius = np.inf, -np.inf, _FIRST_RADIUS
    descent.rounds, descent.is_held_back = 0, False


@kernel
def tighten(
    tables: Tables,
    bundle: Bundle,
    ranges: Records[Range],
    cutoff: float,
    money: float,
    meter: Meter,
) -> bool:
    """Go on until the ceiling is below `cutoff`, or nearly the least. False if halted before."""
    descent, relaxation = bundle.descent[0], bundle.relaxation
    most = max(len(bundle.columns.choices) // max(len(bundle.counts), 1), 1)
    while not halted(meter):
        value = ceiling_at(tables, relaxation, ranges, meter)
        if value == np.inf:  # abandoned
            break
        if value < descent.ceiling:
            kept_promise = descent.ceiling - value > (descent.ceiling - descent.promised) / 2
            descent.radius *= 2 if descent.is_held_back and kept_promise else 1
            descent.ceiling = value
            for multiplier in relaxation.multipliers:
                multiplier.best = multiplier.value
        else:
            descent.radius *= _RADIUS_FALL
        if descent.ceiling <= cutoff:
            return True
        _keep_answers(tables, bundle, meter)
        _propose(tables, bundle, ranges, money, meter)
        is_precise = descent.ceiling - descent.promised <= _PRECISION * (descent.promised - cutoff)
        if descent.rounds == most or (is_precise and not descent.is_held_back):
            _mix_sales(bundle)
            return True
    return False


@inlined
def _keep_answers(tables: Tables, bundle: Bundle, meter: Meter) -> None:
    relaxation, columns, (services, nodes) = bundle.relaxation, bundle.columns, tables.pairs.shape
    for k in range(services):
        c: int = columns.start[k] + bundle.descent[0].rounds
        answer, columns.choices[c].value = relaxation.answers[k], relaxation.answers[k].earned
        for r in range(len(bundle.rows)):
            m: int = bundle.rows[r]
            used = answer.overspent if m == nodes + k else answer.waived * (m == nodes + services)
            if m < nodes:
                used, bundle.sales[c, m] = relaxation.sales[k, m].vcpu, relaxation.sales[k, m]
            elif m > nodes + services:
                cap = relaxation.caps[m - nodes - services - 1]
                for j in range(cap.first, cap.end):
                    used += relaxation.sales[k, j].vcpu * use_a_vcpu(tables, cap, k, j)
            columns.use[c, r] = used / relaxation.multipliers[m].size
    bundle.descent[0].rounds += 1
    meter[0].work += 2 * services * len(bundle.rows)


_MOST_WORK_A_PROGRAM = 20_000_000  # so that the search can be stopped in between
_OUT_OF_REACH = 1e6  # in money: a cutoff that ends no program


@inlined
def _propose(
    tables: Tables, bundle: Bundle, ranges: Records[Range], money: float, meter: Meter
) -> None:
    descent, rents, multipliers = bundle.descent[0], bundle.rents, bundle.relaxation.multipliers
    for r in range(len(bundle.rows)):
        m: int = bundle.rows[r]
        multiplier, resource = multipliers[m], rents.resources[r]
        reach, size = descent.radius * multiplier.usual, multiplier.size
        resource.floor = max(multiplier.best - reach, multiplier.floor) * size
        resource.cap, resource.room = (multiplier.best + reach) * size, multiplier.room / size
        rents.rent[r] = multiplier.value * size
    for k in range(len(bundle.counts)):
        bundle.counts[k] = descent.rounds
        for c in range(bundle.columns.start[k], bundle.columns.start[k] + descent.rounds):
            rents.order[c] = c
    cutoff, until = -_OUT_OF_REACH * money, meter[0].work + _MOST_WORK_A_PROGRAM
    descent.promised = lowest_ceiling(
        bundle.columns, rents, bundle.counts, cutoff, money, until, meter
    )
    for j in range(len(ranges)):
        descent.promised -= tables.nodes[j].fixed_cost * (ranges[j].low <= ranges[j].high)
    descent.is_held_back = False
    for r in range(len(bundle.rows)):
        m = bundle.rows[r]
        multiplier, resource, rent = multipliers[m], rents.resources[r], rents.rent[r]
        multiplier.value = max(rent / multiplier.size, multiplier.floor)
        is_above_floor = resource.floor > multiplier.floor * multiplier.size
        descent.is_held_back |= rent >= resource.cap or (rent <= resource.floor and is_above_floor)


@inlined
def _mix_sales(bundle: Bundle) -> None:
    for mixed in bundle.mixed:
        mixed.vcpu, mixed.revenue, mixed.square = 0.0, 0.0, 0.0
    for m in range(len(bundle.counts) + bundle.rents.basis[0].size):
        c, weight = member(bundle.rents, m)
        for j in range(len(bundle.mixed) if weight > 0 else 0):
            mixed, own = bundle.mixed[j], bundle.sales[c, j]
            mixed.vcpu += weight * own.vcpu
            mixed.revenue += weight * own.revenue
            mixed.square += weight * own.square
