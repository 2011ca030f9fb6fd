"""A ceiling on the profit of all plans within a box of price ranges.

vCPU, budgets, the waiver allowance and the limits in `caps.py` are priced instead of enforced. A
plan keeps them, so at multipliers of 0 or more that can only add to its profit. A node that may
rest is counted as running, so its rent must be at least its fixed cost for each vCPU.

The platform may then choose each access point's flows and prices by itself, from a set that holds
every answer of a service. An answer is cheapest at some effective prices: the asked ones, plus a
surcharge where a node or quota is full, with the markup over the cloud weighed more if the budget
is spent. At these prices each access point mixes cheapest corners (`response/blocks.py`). Hence:

- A node takes a whole access point only at a price that the service is willing to pay there.
  At a higher one, it is mixed with a slower option so as to meet the delay limit exactly.
- Call the node with the least effective price the anchor. An access point that may use the anchor
  uses no node that is farther, since the anchor would be both faster and cheaper. Where the anchor
  is not eligible, or delay costs nothing, this rules nothing out.

`master.py` and `bundle.py` look for the multipliers that give a low ceiling.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgefare.optimizer.engine.arrays import (
    Flags,
    Floats,
    Ints,
    Record,
    Records,
    Records2D,
    Records3D,
    new_records,
)
from edgefare.optimizer.engine.bound.caps import (
    Cap,
    list_caps,
    most_bought,
    room_of,
    use_a_vcpu,
    use_of_caps,
)
from edgefare.optimizer.engine.jit import ABANDON, Meter, entry, inlined, kernel
from edgefare.optimizer.engine.tables import Range, Tables, lateness_of, may_waive, willing_price
from edgefare.optimizer.engine.tolerances import FIT, LEAST_AMOUNT, LEAST_MONEY, WIDE_TIE


class Multiplier(Record):
    """One for each node, each service's budget, the waiver allowance and each cap, in turn."""

    value: float
    best: float
    floor: float
    usual: float  # about its size where it matters
    size: float  # likewise for its constraint
    room: float  # in its constraint; a budget's is part of the service's `overspent`


class Sales(Record):
    """A service's relaxed purchases from a node, also times their prices and squared prices."""

    vcpu: float
    revenue: float
    square: float


class Answer(Record):
    """What a service's relaxed purchases earn, and use of its budget and the waiver allowance."""

    earned: float
    overspent: float
    waived: float
    value: float  # its part of the ceiling


class Offer(Record):
    forced: float  # what a vCPU earns, net of rent, if it must be bought; -inf if it cannot
    forced_price: float


class Mix(Record):
    """The best mix at an access point among the nodes within `delay`. Node -1 is the cloud."""

    delay: float
    value: float
    share: float
    near_price: float
    far_price: float
    near: int
    far: int


class HullPoint(Record):
    lateness: float
    value: float
    price: float
    node: int


class Relaxation(NamedTuple):
    is_prepared: Flags  # one: `willing` is filled in
    multipliers: Records[Multiplier]
    caps: Records[Cap]
    sales: Records2D[Sales]  # [k, j]
    mixes: Records3D[Mix]  # [waived, i, n]: ever better mixes, as farther nodes come in
    mix_count: Ints  # [waived, i]
    hull: Records[HullPoint]  # upper hull of the options within the limit
    anchor_value: Floats  # [j], and last for buying nothing
    willing: NDArray[np.int16]  # [k, i, j]: the highest level paid unforced; -1 for none
    dither: Floats  # [i % rows, j], never negative: taken off the rent, it spreads out near ties
    charges: Floats  # [k, j]: all that is taken off the price of a vCPU
    answers: Records[Answer]  # [k]
    offers: Records[Offer]  # [j]
    net: Floats  # [j, 1 + willing level]: what a vCPU earns, net of rent


_DITHER_ROWS = 32  # a power of two; access points share rows, so that few numbers are drawn


def money_a_service(tables: Tables) -> float:
    sellable = min(tables.nodes["vcpu"].sum(), tables.services["demand"].sum())
    return max(tables.terms["top_price"][0] * sellable, LEAST_MONEY) / max(len(tables.services), 1)


def new_relaxation(tables: Tables) -> Relaxation:
    services, points, nodes = tables.eligible.shape
    top_price, vcpu = tables.terms["top_price"][0], tables.nodes["vcpu"]
    caps, demand = list_caps(tables), tables.services["demand"]
    multipliers = new_records(Multiplier, nodes + services + 1 + len(caps))
    counted = np.append(tables.services["priority"].mean() if services else 1.0, caps["usual"])
    multipliers["size"] = np.concatenate(
        [vcpu, top_price * np.maximum(demand, LEAST_AMOUNT), counted]
    )
    multipliers["usual"] = np.concatenate(
        [np.full(nodes, top_price), np.ones(services), money_a_service(tables) / counted]
    )
    return Relaxation(
        np.zeros(1, np.bool_),
        multipliers,
        caps,
        new_records(Sales, (services, nodes)),
        new_records(Mix, (2, points, nodes + 1)),
        np.zeros((2, points), np.int64),
        new_records(HullPoint, nodes + 1),
        np.zeros(nodes + 1),
        np.empty(tables.eligible.shape, np.int16),
        np.zeros((_DITHER_ROWS, nodes)),
        np.zeros((services, nodes)),
        new_records(Answer, services),
        new_records(Offer, nodes),
        np.zeros((nodes, tables.price.shape[1] + 1)),
    )


def use_of_answers(tables: Tables, relaxation: Relaxation) -> Floats:
    """[k, multiplier]: what the last answers take of each constraint's room."""
    loads, answers = relaxation.sales["vcpu"], relaxation.answers
    capped = use_of_caps(tables, relaxation.caps, loads)
    return np.column_stack([loads, np.diag(answers["overspent"]), answers["waived"], capped])


@entry
def evaluate(tables: Tables, relaxation: Relaxation, ranges: Records[Range], meter: Meter) -> float:
    return ceiling_at(tables, relaxation, ranges, meter)


_WORK_A_SERVICE = 20  # what a service takes besides its routes
_WORK_A_MIX = 6  # a route takes this much more where a limit or budget is in play


@kernel
def ceiling_at(
    tables: Tables, relaxation: Relaxation, ranges: Records[Range], meter: Meter
) -> float:
    """The ceiling at the multipliers' `value`. Fills in their `room`, the sales and the answers."""
    multipliers, (services, nodes) = relaxation.multipliers, tables.pairs.shape
    if not relaxation.is_prepared[0]:
        _list_willing_levels(tables, relaxation)
    allowance, tolls, total = (
        multipliers[nodes + services],
        multipliers[nodes + services + 1 :],
        0.0,
    )
    allowance.room = tables.terms[0].waiver_allowance
    for j in range(nodes):
        is_open = ranges[j].low <= ranges[j].high
        multipliers[j].room = tables.nodes[j].vcpu * (1 + FIT) * is_open
        total -= tables.nodes[j].fixed_cost * is_open
    for c in range(len(tolls)):
        tolls[c].room = room_of(tables, relaxation.caps[c])
    for multiplier in multipliers:
        total += multiplier.value * multiplier.room
    for k in range(services):
        if meter[0].limit == ABANDON:
            return np.inf
        service, budget = tables.services[k], multipliers[nodes + k]
        limited = service.spare_budget < np.inf
        budget.value *= limited
        weight = tables.terms[0].revenue_weight - budget.value
        charges, answer = relaxation.charges[k], relaxation.answers[k]
        for j in range(nodes):
            sales, charges[j] = (
                relaxation.sales[k, j],
                multipliers[j].value + _unit_cost(tables, k, j),
            )
            sales.vcpu, sales.revenue, sales.square = 0.0, 0.0, 0.0
        for c in range(len(tolls)):
            cap = relaxation.caps[c]
            for j in range(cap.first, cap.end):
                charges[j] += tolls[c].value * use_a_vcpu(tables, cap, k, j)
        for j in range(nodes):
            offer, level = relaxation.offers[j], ranges[j].high if weight > 0 else ranges[j].low
            offer.forced = -np.inf
            if ranges[j].low <= ranges[j].high and not tables.pairs[k, j].barred:
                offer.forced_price = tables.price[j, level]
                offer.forced = weight * offer.forced_price - charges[j]
                offer.forced += budget.value * tables.terms[0].cloud_price
        meter[0].work += tables.delay.size // 2 + _WORK_A_SERVICE
        best, best_anchor, best_waived = -np.inf, 0, 0
        if service.unconstrained:
            answer.value = _book_unconstrained(tables, relaxation, ranges, k)
            total += answer.value
            continue
        for waived in range(1 + may_waive(tables, k)):
            anchor = _best_anchor(tables, relaxation, ranges, k, waived)
            meter[0].work += _WORK_A_MIX * tables.delay.size
            value = relaxation.anchor_value[anchor] + budget.value * _spare(tables, k, waived)
            value -= allowance.value * service.priority * waived
            if value > best:
                best, best_anchor, best_waived = value, anchor, waived
        if best == -np.inf:
            return best
        total, answer.value = total + best, best
        overspent = _book(tables, relaxation, k, best_waived, best_anchor) - _spare(
            tables, k, best_waived
        )
        answer.overspent, answer.waived = overspent * limited, service.priority * best_waived
    return total


@inlined
def _list_willing_levels(tables: Tables, relaxation: Relaxation) -> None:
    relaxation.is_prepared[0] = True
    for k in range(len(tables.services)):
        for i in range(len(tables.cloud_delay)):
            for j in range(len(tables.nodes)):
                level = -1
                if tables.eligible[k, i, j]:
                    most, level = willing_price(tables, k, i, j), tables.price.shape[1] - 1
                    while level >= 0 and tables.price[j, level] > most:
                        level -= 1
                relaxation.willing[k, i, j] = level


@inlined
def _book_unconstrained(
    tables: Tables, relaxation: Relaxation, ranges: Records[Range], k: int
) -> float:
    """With neither limit nor budget in play, each access point takes the route that earns most."""
    net, nodes = relaxation.net, len(ranges)
    revenue_weight, total = tables.terms[0].revenue_weight, 0.0
    for j in range(nodes):
        offer, low, high = relaxation.offers[j], ranges[j].low, ranges[j].high
        for level in range(-1, tables.price.shape[1]):
            net[j, level + 1] = -np.inf
            if level >= low and offer.forced > -np.inf:
                discount = offer.forced_price - tables.price[j, min(level, high)]
                net[j, level + 1] = offer.forced - revenue_weight * discount
    for i in range(len(tables.cloud_delay)):
        willing, dither = relaxation.willing[k, i], relaxation.dither[i & (_DITHER_ROWS - 1)]
        best, chosen = 0.0, -1
        for j in range(nodes):
            value = net[j, np.uint16(willing[j] + 1)] + dither[j]
            chosen, best = j if value > best else chosen, max(value, best)
        if chosen >= 0:
            vcpu = tables.demand[k, i]
            price = tables.price[chosen, min(willing[chosen], ranges[chosen].high)]
            note_sale(relaxation.sales[k, chosen], vcpu, price)
            total += vcpu * best
    close_books(tables, relaxation, k)
    return total


@inlined
def note_sale(sales: Sales, vcpu: float, price: float) -> None:
    sales.vcpu += vcpu
    sales.revenue += vcpu * price
    sales.square += vcpu * price * price


@inlined
def close_books(tables: Tables, relaxation: Relaxation, k: int) -> None:
    earned = 0.0
    for j in range(len(tables.nodes)):
        sales = relaxation.sales[k, j]
        earned += tables.terms[0].revenue_weight * sales.revenue - sales.vcpu * _unit_cost(
            tables, k, j
        )
    relaxation.answers[k].earned = earned


@inlined
def _unit_cost(tables: Tables, k: int, j: int) -> float:
    """With the placement's cost spread over the most that the service could buy."""
    return tables.nodes[j].unit_cost + tables.pairs[k, j].cost / most_bought(tables, k, j)


@inlined
def _spare(tables: Tables, k: int, waived: int) -> float:
    service = tables.services[k]
    if service.spare_budget == np.inf:
        return 0.0
    spare = max(service.spare_budget, 0.0) if waived else service.spare_budget
    return spare + FIT * service.demand * tables.terms[0].top_price


@inlined
def _tied_delay(tables: Tables, k: int) -> float:
    """A difference in delay that is too small for the service to notice."""
    return WIDE_TIE * tables.services[k].cost_scale / tables.services[k].penalty


@kernel
def _best_anchor(
    tables: Tables, relaxation: Relaxation, ranges: Records[Range], k: int, waived: int
) -> int:
    nodes, values = len(tables.nodes), relaxation.anchor_value
    for j in range(nodes):
        values[j] = 0.0 if relaxation.offers[j].forced > -np.inf else -np.inf
    values[nodes], tied_delay = 0.0, _tied_delay(tables, k)
    for i in range(tables.demand.shape[1]):
        demand, mixes = tables.demand[k, i], relaxation.mixes[waived, i]
        if demand == 0:
            continue
        count = _list_mixes(tables, relaxation, ranges, k, i, waived)
        relaxation.mix_count[waived, i] = count
        values[nodes] += demand * mixes[0].value
        delays, eligible = tables.delay[i], tables.eligible[k, i]
        for j in range(nodes):
            n = count - 1
            while eligible[j] and mixes[n].delay > delays[j] + tied_delay:
                n -= 1
            values[j] += demand * mixes[n].value
    best = nodes
    for j in range(nodes):
        if values[j] > values[best]:
            best = j
    return best


@inlined
def _list_mixes(
    tables: Tables, relaxation: Relaxation, ranges: Records[Range], k: int, i: int, waived: int
) -> int:
    """Walk outwards from the access point, and note each node that improves the best mix."""
    terms, mixes, hull = tables.terms[0], relaxation.mixes[waived, i], relaxation.hull
    weight = terms.revenue_weight - relaxation.multipliers[len(ranges) + k].value
    limit = np.inf if waived else tables.limit[k, i]
    cloud_lateness = lateness_of(tables.cloud_delay[i], limit)
    best = 0.0 if cloud_lateness <= 0 else -np.inf
    _write_mix(mixes[0], -1.0, best, 1.0, -1, 0.0, -1, 0.0)
    count, corners, may_mix = 1, 0, not (waived or tables.services[k].unconstrained)
    delays, eligible = tables.delay[i], tables.eligible[k, i]
    dither = relaxation.dither[i & (_DITHER_ROWS - 1)]
    nearest_first: Iterable[int] = tables.by_delay[i]
    for j in nearest_first:
        offer, delay = relaxation.offers[j], delays[j]
        forced, forced_price, before = offer.forced + dither[j], offer.forced_price, best
        if (forced <= best and not may_mix) or not eligible[j] or forced == -np.inf:
            continue
        lateness = lateness_of(delay, limit)
        if may_mix and lateness <= 0:
            corners = _extend_hull(hull, corners, lateness, forced, forced_price, j)
            if forced <= best and best >= 0:
                continue
        low, level = ranges[j].low, min(ranges[j].high, relaxation.willing[k, i, j])
        price = tables.price[j, level if weight > 0 and level >= low else low]
        value = forced - weight * (forced_price - price) if level >= low else -np.inf
        if lateness <= 0:
            if value > best:
                best = value
                _write_mix(mixes[count], delay, best, 1.0, j, price, -1, 0.0)
            if cloud_lateness > 0 and cloud_lateness * forced > best * (cloud_lateness - lateness):
                share = cloud_lateness / (cloud_lateness - lateness)
                best = share * forced
                _write_mix(mixes[count], delay, best, share, j, forced_price, -1, 0.0)
        else:
            if lateness < cloud_lateness:  # late, but of more help with the limit than the cloud
                value, price = forced, forced_price
            share = lateness / (lateness - cloud_lateness)
            if cloud_lateness < 0 and (1 - share) * value > best:
                best = (1 - share) * value
                _write_mix(mixes[count], delay, best, share, -1, 0.0, j, price)
            for n in range(corners if value > -np.inf else 0):
                near = hull[n]
                share = lateness / (lateness - near.lateness)
                mixed = value + share * (near.value - value)
                if mixed > best:
                    best = mixed
                    _write_mix(mixes[count], delay, best, share, near.node, near.price, j, price)
        count += best > before
    return count


@inlined
def _extend_hull(
    hull: Records[HullPoint], corners: int, lateness: float, value: float, price: float, j: int
) -> int:
    while corners > 1:
        last, before = hull[corners - 1], hull[corners - 2]
        rise = (value - before.value) * (last.lateness - before.lateness)
        if rise <= (last.value - before.value) * (lateness - before.lateness):
            break
        corners -= 1
    corner = hull[corners]
    corner.lateness, corner.value, corner.price, corner.node = lateness, value, price, j
    return corners + 1


@inlined
def _write_mix(
    mix: Mix,
    delay: float,
    value: float,
    share: float,
    near: int,
    near_price: float,
    far: int,
    far_price: float,
) -> None:
    mix.delay, mix.value, mix.share = delay, value, share
    mix.near, mix.near_price, mix.far, mix.far_price = near, near_price, far, far_price


@kernel
def _book(tables: Tables, relaxation: Relaxation, k: int, waived: int, anchor: int) -> float:
    """Enter the service's relaxed purchases, and return what they cost beyond the cloud."""
    spent, tied_delay = 0.0, _tied_delay(tables, k)
    for i in range(tables.demand.shape[1]):
        demand, mixes = tables.demand[k, i], relaxation.mixes[waived, i]
        if demand == 0:
            continue
        n: int = relaxation.mix_count[waived, i] - 1
        reach = -1.0
        if anchor < len(tables.nodes):
            reach = (
                tables.delay[i, anchor] + tied_delay if tables.eligible[k, i, anchor] else np.inf
            )
        while mixes[n].delay > reach:
            n -= 1
        mix = mixes[n]
        parts = (mix.near, mix.share, mix.near_price), (mix.far, 1 - mix.share, mix.far_price)
        for j, share, price in parts:
            if j >= 0:
                vcpu = share * demand
                note_sale(relaxation.sales[k, j], vcpu, price)
                spent += vcpu * (price - tables.terms[0].cloud_price)
    close_books(tables, relaxation, k)
    return spent
