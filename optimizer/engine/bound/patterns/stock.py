"""The patterns that have been found at the prices at hand, and the ceiling that all patterns set.

Within its quotas a service buys a mix of patterns. So at any rents of 0 or more, the rent on all
the room plus each service's best pattern net of rent is at least what any plan earns. The stock
only proposes rents, through `rents.py`: each ceiling comes from a search of all patterns.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.arrays import Floats, Ints, Record, Records, new_records
from edgefare.optimizer.engine.bound.patterns.gaps import (
    OPEN,
    SCALES,
    Rules,
    asked_gaps,
    assume,
    copy_gaps,
)
from edgefare.optimizer.engine.bound.patterns.needs import Needs, new_needs, set_prices
from edgefare.optimizer.engine.bound.patterns.pricing import (
    NO_DEMAND,
    Pricing,
    best_pattern,
    new_pricing,
)
from edgefare.optimizer.engine.bound.rents import Choice, Columns, Rents, lowest_ceiling, new_rents
from edgefare.optimizer.engine.jit import NEVER, Meter, inlined, kernel
from edgefare.optimizer.engine.tables import OFF, Tables, waivable_services
from edgefare.optimizer.engine.tolerances import RENT_TIE

_SLOTS = 48  # for each service; more would slow each mix by more than they save in searching
_MOST_WORK = 20_000_000  # for one ceiling, so that the search can be stopped in between


class Pattern(Record):
    placed: int  # a bit for each option that is a node, as in `Corner`
    counted: int  # the placements that its choice's value and use include
    closed_since: int  # the depth at which it was ruled out; 0 for an empty slot
    last_used: int  # the meter's work when it was last in a mix


class Claim(Record):
    """What is known of one service's placements and waiver."""

    taken: int  # bits, as in `Pattern`
    shut: int
    may_keep_limit: bool
    may_waive: bool


class Stock(NamedTuple):
    needs: Needs
    claims: Records[Claim]  # [k]
    gaps: Floats  # [k, scale, option, option]: what is known of the service's effective prices
    asked: Floats  # the same, from the asked prices alone
    patterns: Records[Pattern]
    corners: Ints  # [pattern, i]
    pattern_gaps: Floats  # [pattern, scale, option, option]
    columns: Columns
    counts: Ints  # [k]: of open patterns
    rents: Rents
    pricing: Pricing


def new_stock(tables: Tables, rules: Rules) -> Stock:
    (services, points, nodes), needs = tables.eligible.shape, new_needs(tables)
    most, resources = services * _SLOTS, len(needs.room)
    square = len(SCALES), nodes + 1, nodes + 1
    columns = Columns(
        _SLOTS * np.arange(services + 1), new_records(Choice, most), np.zeros((most, resources))
    )
    columns.choices["service"] = np.arange(most) // _SLOTS
    rents = new_rents(services, most, resources)
    rents.basis["nodes"], rents.basis["resources"] = nodes, resources
    rents.basis["keeps_all"], rents.resources["cap"] = True, np.inf
    return Stock(
        needs,
        new_records(Claim, services),
        np.zeros((services, *square)),
        np.zeros((services, *square)),
        new_records(Pattern, most),
        np.zeros((most, points), np.int64),
        np.empty((most, *square)),
        columns,
        np.zeros(services, np.int64),
        rents,
        new_pricing(tables, rules),
    )


def clear_stock(tables: Tables, rules: Rules, stock: Stock, level: Ints) -> None:
    """Start afresh at these prices."""
    set_prices(tables, stock.needs, level)
    stock.rents.resources["room"] = stock.needs.room
    stock.gaps[:] = stock.asked[:] = asked_gaps(tables, level)
    bits, is_off, claims = 2 << np.arange(len(level)), level == OFF, stock.claims
    claims["taken"] = tables.pairs["required"] @ bits
    claims["shut"] = (tables.pairs["barred"] | is_off) @ bits
    claims["may_keep_limit"], claims["may_waive"] = True, waivable_services(tables)
    stock.patterns["closed_since"] = stock.patterns["last_used"] = 0
    rules.corners["closed_since"] = np.where(rules.corners["nodes"] & is_off @ bits, 0, OPEN)
    rules.corners["used_since"] = OPEN


@kernel
def mix_stock(tables: Tables, stock: Stock, cutoff: float, money: float, meter: Meter) -> float:
    """What the best mix of the open patterns earns before fixed costs, or else at most `cutoff`."""
    columns = stock.columns
    meter[0].work += len(stock.patterns)
    for k in range(len(stock.counts)):
        end = columns.start[k]
        for c in range(columns.start[k], columns.start[k + 1]):
            if stock.patterns[c].closed_since == OPEN:
                stock.rents.order[end], end = c, end + 1
                _count_placements(tables, stock, k, c)
        stock.counts[k] = end - columns.start[k]
        if stock.counts[k] == 0:
            return -np.inf
    return lowest_ceiling(columns, stock.rents, stock.counts, cutoff, money, NEVER, meter)


@inlined
def _count_placements(tables: Tables, stock: Stock, k: int, c: int) -> None:
    pattern, columns = stock.patterns[c], stock.columns
    placed = pattern.placed | stock.claims[k].taken
    for j in range(len(tables.nodes) if placed != pattern.counted else 0):
        more = (placed >> j + 1 & 1) - (pattern.counted >> j + 1 & 1)
        columns.choices[c].value -= more * tables.pairs[k, j].cost
        for r in range(columns.use.shape[1] if more else 0):
            columns.use[c, r] += more * stock.needs.placing[k, j, r]
    pattern.counted = placed


@inlined
def restock(
    tables: Tables, rules: Rules, stock: Stock, money: float, meter: Meter
) -> tuple[float, bool]:
    """The ceiling at the present rents before fixed costs, and whether a pattern was added.

    The ceiling is inf if the search takes too long.
    """
    rent, pricing, until = stock.rents.rent, stock.pricing, meter[0].work + _MOST_WORK
    ceiling, is_added = 0.0, False
    for r in range(len(rent)):
        ceiling += rent[r] * stock.needs.room[r]
    for k in range(len(stock.counts)):
        claim, top = stock.claims[k], _best_known(tables, stock, k, meter) + RENT_TIE * money
        sure, idle = _set_charges(tables, stock, k)
        copy_gaps(stock.gaps[k], pricing.gaps[0], rules.scales[k])
        for waived in range(1 - claim.may_keep_limit, 1 + claim.may_waive):
            start = sure
            for r in range(len(rent)):
                start -= rent[r] * stock.needs.serving[k, waived, r]
            value = best_pattern(tables, rules, pricing, k, waived, top - start, until, meter)
            if value == np.inf:
                return value, False
            if value > top - start:
                top, is_added = value + start, True
                _add_best(tables, rules, stock, k, waived, idle, meter)
        ceiling += top
    return ceiling, is_added


@inlined
def _best_known(tables: Tables, stock: Stock, k: int, meter: Meter) -> float:
    columns, rent, top = stock.columns, stock.rents.rent, -np.inf
    for c in range(columns.start[k], columns.start[k + 1]):
        if stock.patterns[c].closed_since == OPEN:
            _count_placements(tables, stock, k, c)
            net = columns.choices[c].value
            for r in range(len(rent)):
                net -= rent[r] * columns.use[c, r]
            top = max(top, net)
            meter[0].work += len(rent) // 2
    return top


@inlined
def _set_charges(tables: Tables, stock: Stock, k: int) -> tuple[float, int]:
    """Returns the value of the placements that are made anyway, and those that pay by themselves,
    as staying on a node does where moves are scarce."""
    rent, needs, claim = stock.rents.rent, stock.needs, stock.claims[k]
    sure, idle = 0.0, 0
    for j in range(len(tables.nodes)):
        charge = rent[j] / tables.nodes[j].vcpu + rent[needs.budget[k]] * needs.spending[k, j]
        fee = tables.pairs[k, j].cost
        for r in needs.shared:
            fee += rent[r] * needs.placing[k, j, r]
        pays = fee < 0 and not claim.shut >> j + 1 & 1
        if pays or claim.taken >> j + 1 & 1:
            sure, fee, idle = sure - fee, 0.0, idle | pays << j + 1
        stock.pricing.gains[j + 1], stock.pricing.fees[j + 1] = needs.margin[k, j] - charge, fee
    return sure, idle


@inlined
def _add_best(
    tables: Tables, rules: Rules, stock: Stock, k: int, waived: int, idle: int, meter: Meter
) -> None:
    """It takes the slot that has gone unused longest."""
    patterns, columns, needs = stock.patterns, stock.columns, stock.needs
    c: int = columns.start[k]
    for other in range(columns.start[k], columns.start[k + 1]):
        c = other if patterns[other].last_used < patterns[c].last_used else c
    pattern, choice, use = patterns[c], columns.choices[c], columns.use[c]
    pattern.placed, pattern.counted = idle, 0
    pattern.closed_since, pattern.last_used = OPEN, meter[0].work
    choice.value, choice.waived = 0.0, waived > 0
    for r in range(len(use)):
        use[r] = needs.serving[k, waived, r]
    copy_gaps(stock.asked[k], stock.pattern_gaps[c], rules.scales[k])
    for i in range(len(stock.pricing.best)):
        q: int = stock.pricing.best[i]
        stock.corners[c, i] = q
        if q == NO_DEMAND:
            continue
        corner = rules.corners[q]
        assume(rules, stock.pattern_gaps[c], q, rules.scales[k], meter)
        pattern.placed |= corner.nodes
        for option, share in ((corner.near, corner.share), (corner.far, 1 - corner.share)):
            if option:
                j, vcpu = option - 1, share * tables.demand[k, i]
                choice.value += vcpu * needs.margin[k, j]
                use[j] += vcpu / tables.nodes[j].vcpu
                use[needs.budget[k]] += vcpu * needs.spending[k, j]
