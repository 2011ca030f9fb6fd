"""A ceiling on the profit of all plans within a box of price ranges.

Node capacity, budgets and the waiver allowance are priced instead of enforced. The platform may
then choose each access point's flows and prices by itself, but only among those that a service
could choose:

- A route dearer than the cloud is used only to meet the delay limit, and then meets it exactly.
- Of the nodes that a service uses, call the cheapest (scarcity included) its anchor. No access
  point uses a node that is farther than the anchor, since the anchor would beat it on both counts.

Any multipliers give a true ceiling; `tighten` looks for those that give a low one.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.kernels.jit import Array, Record, halted, inlined, kernel, record
from edgefare.optimizer.kernels.tables import FIT, TIE, Tables, lateness_of, may_waive, willing_price

DESCENT = record("ceiling stride", "turn rounds stalled")
# One for each node, then for each service's budget, then for the waiver allowance.
MULTIPLIER = record("value best floor reach slack heading")
# Running means of a node's relaxed sales, and of their prices and squared prices.
SALES = record("vcpu revenue square")
# The best mix at an access point among the nodes within `delay`. Node -1 is the cloud.
MIX = record("delay value share near_price far_price", "near far")
CANDIDATE = record("lateness value price", "node")


class Relaxation(NamedTuple):
    descent: Array  # one DESCENT record
    multipliers: Array
    sales: Array
    mixes: Array  # [waived, i, n]: ever better mixes, as farther nodes come in
    mix_count: Array  # [waived, i]
    hull: Array  # upper hull of the options within the limit
    anchor_value: Array  # [j], and last for buying nothing
    rent: Array  # [j]: what a vCPU costs the platform when the service at hand buys it


def new_relaxation(tables: Tables) -> Relaxation:
    services, points, nodes = tables.eligible.shape
    top_price, vcpu = tables.terms["top_price"][0], tables.nodes["vcpu"]
    multipliers = np.zeros(nodes + services + 1, MULTIPLIER)
    # `reach` is a multiplier's usual size over its constraint's usual size.
    multipliers["reach"] = np.concatenate(
        [
            top_price / vcpu,
            1 / (top_price * np.maximum(tables.services["demand"], 1e-9)),
            [top_price * vcpu.sum() / max((tables.services["priority"] ** 2).sum(), 1e-18)],
        ]
    )
    multipliers["reach"][-1] /= max(services, 1)
    return Relaxation(
        np.zeros(1, DESCENT),
        multipliers,
        np.zeros(nodes, SALES),
        np.zeros((2, points, nodes + 1), MIX),
        np.zeros((2, points), np.int64),
        np.zeros(nodes + 1, CANDIDATE),
        np.zeros(nodes + 1),
        np.zeros(nodes),
    )


@kernel
def begin_descent(tables: Tables, relaxation: Relaxation, ranges: Array, rounds: int) -> None:
    """Start from the multipliers' `best` values."""
    multipliers, descent = relaxation.multipliers, relaxation.descent[0]
    for c in range(len(multipliers)):
        multipliers[c].floor, multipliers[c].heading = 0.0, 0.0
        if c < len(ranges) and ranges[c].may_rest:  # below this, the node is better off resting
            multipliers[c].floor = tables.nodes[c].fixed_cost / tables.nodes[c].vcpu
        multipliers[c].value = max(multipliers[c].best, multipliers[c].floor)
    descent.ceiling, descent.stride = np.inf, 1.0
    descent.turn, descent.rounds, descent.stalled = 0, rounds, 0


@kernel
def tighten(
    tables: Tables, relaxation: Relaxation, ranges: Array, cutoff: float, target: float, meter: Array
) -> bool:
    """Take deflected subgradient steps towards `target`. False if halted before the last."""
    multipliers, descent = relaxation.multipliers, relaxation.descent[0]
    memory = 0.5 if descent.rounds < 50 else 0.8
    while descent.turn < descent.rounds and descent.ceiling > cutoff:
        if halted(meter):
            return False
        value = _evaluate(tables, relaxation, ranges, 0.8 if descent.turn else 0.0)
        meter[0].work += 6 * tables.eligible.size + 100
        descent.turn, descent.stalled = descent.turn + 1, descent.stalled + 1
        if value < descent.ceiling:
            descent.ceiling, descent.stalled = value, 0
            for multiplier in multipliers:
                multiplier.best = multiplier.value
        if descent.stalled > 2 + descent.rounds // 40:
            descent.stride, descent.stalled = descent.stride / 2, 0
        length = 0.0
        for multiplier in multipliers:
            slack = multiplier.slack
            if multiplier.value <= multiplier.floor:
                slack = min(slack, 0.0)
            multiplier.heading = memory * multiplier.heading + slack
            length += multiplier.reach * multiplier.heading**2
        if length < 1e-18 * tables.terms[0].top_price or value <= cutoff:
            break
        step = descent.stride * 1.2 * (value - target) / length
        for multiplier in multipliers:
            moved = multiplier.value - step * multiplier.reach * multiplier.heading
            multiplier.value = min(max(moved, multiplier.floor), 1e6 * tables.terms[0].top_price)
    return True


@kernel
def _evaluate(tables: Tables, relaxation: Relaxation, ranges: Array, memory: float) -> float:
    """The ceiling at the multipliers' `value`; each one's `slack` becomes its subgradient."""
    multipliers, (services, nodes) = relaxation.multipliers, tables.pairs.shape
    allowance = multipliers[nodes + services]
    allowance.slack = tables.terms[0].waiver_allowance
    total = allowance.value * allowance.slack
    for j in range(nodes):
        sales, is_open = relaxation.sales[j], ranges[j].low <= ranges[j].high
        sales.vcpu, sales.revenue = memory * sales.vcpu, memory * sales.revenue
        sales.square *= memory
        multipliers[j].slack = tables.nodes[j].vcpu * (1 + FIT) * is_open
        total += multipliers[j].value * multipliers[j].slack - tables.nodes[j].fixed_cost * is_open
    for k in range(services):
        service, budget = tables.services[k], multipliers[nodes + k]
        for j in range(nodes):
            node, pair = tables.nodes[j], tables.pairs[k, j]
            most = max(min(node.vcpu, service.demand), 1e-9)
            relaxation.rent[j] = multipliers[j].value + node.unit_cost + pair.cost / most
            if pair.barred or ranges[j].low > ranges[j].high:
                relaxation.rent[j] = np.inf
        best, best_anchor, best_waived = -np.inf, 0, 0
        for waived in range(2):
            if not waived or may_waive(tables, k):
                anchor = _best_anchor(tables, relaxation, ranges, k, waived)
                value = relaxation.anchor_value[anchor] + budget.value * _spare(tables, k, waived)
                value -= allowance.value * service.priority * waived
                if value > best:
                    best, best_anchor, best_waived = value, anchor, waived
        if best == -np.inf:
            return best
        total += best
        allowance.slack -= service.priority * best_waived
        spent = _book(tables, relaxation, k, best_waived, best_anchor, 1 - memory)
        limited = service.spare_budget < np.inf
        budget.slack = _spare(tables, k, best_waived) - spent if limited else 0.0
    return total


@inlined
def _spare(tables: Tables, k: int, waived: int) -> float:
    service = tables.services[k]
    if service.spare_budget == np.inf:
        return 0.0
    spare = max(service.spare_budget, 0.0) if waived else service.spare_budget
    return spare + FIT * service.demand * tables.terms[0].top_price


@inlined
def _reach(tables: Tables, k: int, i: int, anchor: int) -> float:
    """The greatest delay that access point i can be made to accept beside this anchor."""
    if anchor == len(tables.nodes):
        return -1.0
    service = tables.services[k]
    if not tables.eligible[k, i, anchor]:
        return np.inf
    return tables.delay[i, anchor] + 4 * TIE * service.cost_scale / service.penalty


@kernel
def _best_anchor(tables: Tables, relaxation: Relaxation, ranges: Array, k: int, waived: int) -> int:
    nodes, values = len(tables.nodes), relaxation.anchor_value
    for j in range(nodes):
        values[j] = 0.0 if relaxation.rent[j] < np.inf else -np.inf
    values[nodes] = 0.0
    for i in range(tables.demand.shape[1]):
        demand, mixes = tables.demand[k, i], relaxation.mixes[waived, i]
        if demand == 0:
            continue
        count = _list_mixes(tables, relaxation, ranges, k, i, waived)
        relaxation.mix_count[waived, i] = count
        values[nodes] += demand * mixes[0].value
        n = 0
        for j in tables.by_delay[i]:
            reach = _reach(tables, k, i, j)
            if reach == np.inf:
                values[j] += demand * mixes[count - 1].value
                continue
            while n + 1 < count and mixes[n + 1].delay <= reach:
                n += 1
            values[j] += demand * mixes[n].value
    best = nodes
    for j in range(nodes):
        if values[j] > values[best]:
            best = j
    return best


@inlined
def _list_mixes(
    tables: Tables, relaxation: Relaxation, ranges: Array, k: int, i: int, waived: int
) -> int:
    """Walk outwards from the access point, and note each node that improves the best mix."""
    terms, mixes, hull = tables.terms[0], relaxation.mixes[waived, i], relaxation.hull
    budget_dual = relaxation.multipliers[len(ranges) + k].value
    weight, refund = terms.revenue_weight - budget_dual, budget_dual * terms.cloud_price
    limit = np.inf if waived else tables.limit[k, i]
    cloud_lateness = lateness_of(tables.cloud_delay[i], limit)
    best = 0.0 if cloud_lateness <= 0 else -np.inf
    _write_mix(mixes[0], -1.0, best, 1.0, -1, 0.0, -1, 0.0)
    count, corners = 1, 0
    for j in tables.by_delay[i]:
        if relaxation.rent[j] == np.inf or not tables.eligible[k, i, j]:
            continue
        delay, low, level = tables.delay[i, j], ranges[j].low, np.int64(ranges[j].high)
        lateness, base = lateness_of(delay, limit), refund - relaxation.rent[j]
        forced_price = tables.price[j, level if weight > 0 else low]
        forced, before = weight * forced_price + base, best
        if lateness <= 0:
            if limit < np.inf:
                corners = _extend_hull(hull, corners, lateness, forced, forced_price, j)
            if forced <= best and best >= 0:
                continue
        most = willing_price(tables, k, i, j)
        while level >= low and tables.price[j, level] > most:
            level -= 1
        price = tables.price[j, level if weight > 0 and level >= low else low]
        value = weight * price + base if level >= low else -np.inf
        if lateness <= 0:
            if value > best:
                best = value
                _write_mix(mixes[count], delay, best, 1.0, j, price, -1, 0.0)
            share = cloud_lateness / (cloud_lateness - lateness)
            if cloud_lateness > 0 and share * forced > best:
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
    hull: Array, corners: int, lateness: float, value: float, price: float, j: int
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
    mix: Record,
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
def _book(
    tables: Tables, relaxation: Relaxation, k: int, waived: int, anchor: int, weight: float
) -> float:
    """Enter the service's relaxed purchases, and return what they cost beyond the cloud."""
    spent = 0.0
    for i in range(tables.demand.shape[1]):
        demand, mixes = tables.demand[k, i], relaxation.mixes[waived, i]
        if demand == 0:
            continue
        reach, n = _reach(tables, k, i, anchor), relaxation.mix_count[waived, i] - 1
        while mixes[n].delay > reach:
            n -= 1
        mix = mixes[n]
        parts = (mix.near, mix.share, mix.near_price), (mix.far, 1 - mix.share, mix.far_price)
        for j, share, price in parts:
            if j >= 0:
                vcpu, sales = share * demand, relaxation.sales[j]
                relaxation.multipliers[j].slack -= vcpu
                sales.vcpu += weight * vcpu
                sales.revenue += weight * vcpu * price
                sales.square += weight * vcpu * price * price
                spent += vcpu * (price - tables.terms[0].cloud_price)
    return spent
