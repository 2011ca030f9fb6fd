"""Checks a plan from the market's own words, with no code of any method.

Each service's linear program is solved afresh, by HiGHS where it is not plain, and the plan's
allocation has to be as cheap. This proves that the plan is valid, not that it is the best.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from edgefare.optimizer.market import Market, Service
from edgefare.optimizer.plan import Allocation, Plan

VCPU_TOLERANCE = 1e-7  # as a share of the amounts involved
COST_TOLERANCE = 5e-8  # as a share of the service's whole cost

Floats = NDArray[np.float64]


class _Network(NamedTuple):
    points: dict[str, int]
    nodes: dict[str, int]
    delay: Floats  # [point, node]; inf where there is no route
    cloud_delay: Floats


class _Program(NamedTuple):
    """A service's choice of edge flows [point, node]; what is left goes to the cloud."""

    demand: Floats
    is_open: NDArray[np.bool_]
    added_delay: Floats  # over the cloud's
    delay_room: Floats  # what the flows may add at each point; inf without a limit
    vcpu: Floats
    markup: Floats
    spare_budget: float
    cost: Floats  # over the cloud's


def verify(market: Market, plan: Plan, strict: bool = False) -> list[str]:
    """Everything that is wrong with the plan; empty if it holds."""
    if faults := list(_name_faults(market, plan)):
        return faults
    nodes = {node.name: j for j, node in enumerate(market.nodes)}
    delays = [[p.delay_ms.get(name, np.inf) for name in nodes] for p in market.access_points]
    network = _Network(
        {point.name: i for i, point in enumerate(market.access_points)},
        nodes,
        np.array(delays, float).reshape(len(delays), len(nodes)),
        np.array([market.cloud_delay(point) for point in market.access_points], float),
    )
    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("presolve", "off")):
        highs.setOptionValue(option, value)
    for service in market.services:
        found = _service_faults(market, network, service, plan, strict, highs)
        faults += [f"{service.name} {fault}" for fault in found]
    return faults + list(_platform_faults(market, plan))


def _name_faults(market: Market, plan: Plan) -> Iterator[str]:
    if odd := plan.services.keys() ^ {service.name for service in market.services}:
        yield f"the plan and the market differ in these services: {sorted(odd)}"
    if odd := plan.prices.keys() - {node.name for node in market.nodes}:
        yield f"the plan prices nodes that the market lacks: {sorted(odd)}"
    points = {point.name for point in market.access_points}
    for name, share in plan.services.items():
        if odd := share.vcpu.keys() - plan.prices.keys():
            yield f"{name} is placed on nodes that are off: {sorted(odd)}"
        if odd := share.routing.keys() - points:
            yield f"{name} routes from access points that the market lacks: {sorted(odd)}"
        if odd := set().union(*share.routing.values()) - share.vcpu.keys():
            yield f"{name} routes to nodes that it is not placed on: {sorted(odd)}"


def _program(
    market: Market, network: _Network, service: Service, plan: Plan, strict: bool
) -> _Program:
    share = plan.services[service.name]
    demand = np.array([service.demand.get(point, 0.0) for point in network.points], float)
    reach = math.inf if service.max_access_delay_ms is None else service.max_access_delay_ms
    eligible = np.isfinite(network.delay) & (network.delay <= reach)
    for j, node in enumerate(market.nodes if service.requires else ()):
        eligible[:, j] &= service.requires.items() <= node.labels.items()
    for point, names in service.excluded.items():
        for name in names:
            if point in network.points and name in network.nodes:
                eligible[network.points[point], network.nodes[name]] = False

    delay_room = np.full(len(demand), np.inf)
    if (limit := service.max_delay_ms) is not None and not share.waived:
        nearest = network.delay.min(axis=1, where=eligible, initial=np.inf)
        applies = strict | (np.minimum(nearest, network.cloud_delay) <= limit)
        delay_room = np.where(applies, (limit - network.cloud_delay) * demand, np.inf)
    spare = math.inf if service.budget is None else service.budget
    spare -= market.cloud.price * demand.sum()

    menu = [network.nodes[name] for name in share.vcpu]
    is_open = eligible[:, menu] & (demand > 0)[:, None]
    added_delay = np.where(is_open, network.delay[:, menu] - network.cloud_delay[:, None], 0.0)
    markup = np.array([plan.prices[name] - market.cloud.price for name in share.vcpu], float)
    return _Program(
        demand=demand,
        is_open=is_open,
        added_delay=added_delay,
        delay_room=delay_room,
        vcpu=np.array([market.nodes[j].vcpu for j in menu], float),
        markup=markup,
        spare_budget=max(spare, 0.0) if share.waived else spare,
        cost=markup + service.delay_penalty * added_delay,
    )


def _flows(network: _Network, share: Allocation) -> Floats:
    column = {name: n for n, name in enumerate(share.vcpu)}
    flows = np.zeros((len(network.points), len(column)))
    for point, routes in share.routing.items():
        for node, vcpu in routes.items():
            flows[network.points[point], column[node]] = vcpu
    return flows


def _service_faults(
    market: Market,
    network: _Network,
    service: Service,
    plan: Plan,
    strict: bool,
    highs: highspy.Highs,
) -> Iterator[str]:
    share = plan.services[service.name]
    program, flows = _program(market, network, service, plan, strict), _flows(network, share)
    demand, bought = program.demand, flows.sum(axis=0)
    slack = VCPU_TOLERANCE * demand.sum()
    if strict and share.waived:
        yield "is waived, which strict forbids"
    if (flows < 0).any() or flows[~program.is_open].any():
        yield "has flows that are negative or on routes that are not open to it"
    if (flows.sum(axis=1) > demand * (1 + VCPU_TOLERANCE)).any():
        yield "buys more than its demand"
    late = (flows * program.added_delay).sum(axis=1) - program.delay_room
    if (late > VCPU_TOLERANCE * demand * (1 + network.cloud_delay)).any():
        yield f"breaks its delay limit at {market.access_points[int(late.argmax())].name}"
    dearest = market.cloud.price + np.abs(program.markup).max(initial=0)
    if program.markup @ bought > program.spare_budget + slack * dearest:
        yield "breaks its budget"
    stated = np.array([*share.vcpu.values(), share.cloud_vcpu])
    if (np.abs(stated - np.append(bought, demand.sum() - bought.sum())) > slack).any():
        yield "states amounts that differ from its routing"
    paid = (program.cost * flows).sum()
    # No allocation is cheaper than each access point's cheapest route, whatever the limits.
    floor = demand @ program.cost.min(axis=1, where=program.is_open, initial=0.0)
    if paid > floor + COST_TOLERANCE * dearest * demand.sum():
        all_cloud = demand @ (market.cloud.price + service.delay_penalty * network.cloud_delay)
        least = _least_cost(program, highs)
        if least is None:
            yield "has no allocation that meets its limits"
        elif paid > least + COST_TOLERANCE * max(all_cloud + least, dearest * demand.sum()):
            yield f"would not follow the plan: it costs {all_cloud + paid}, not {all_cloud + least}"


def _least_cost(program: _Program, highs: highspy.Highs) -> float | None:
    """Variables are the shares of each point's demand, which keeps all rows near 1."""
    may_help = (program.cost < 0) | (program.markup < 0) | (program.delay_room < np.inf)[:, None]
    point, node = np.nonzero(program.is_open & may_help)
    if not len(point):
        return 0.0
    (points, nodes), demand = program.is_open.shape, program.demand[point]
    mean_room = program.delay_room / np.maximum(program.demand, 1e-300)
    slowest = program.added_delay.max(axis=1, initial=0.0)
    money = np.abs(program.markup).max() * demand.mean() or 1.0
    limits = np.concatenate(
        [
            np.ones(points),
            np.where(slowest > mean_room, mean_room + 1e-9, np.inf),
            program.vcpu / demand.mean(),
            [program.spare_budget / money],
        ]
    )
    rows = np.stack([point, points + point, 2 * points + node, 0 * node + 2 * points + nodes], 1)
    weights = [
        np.ones(len(point)),
        program.added_delay[point, node],
        demand / demand.mean(),
        demand * program.markup[node] / money,
    ]
    binding = np.isfinite(limits)
    kept, cost = binding[rows], program.cost[point, node] * demand
    scale = np.abs(cost).mean() / 1e3 or 1.0

    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = len(point), int(binding.sum())
    model.col_cost_ = cost / scale
    model.col_lower_, model.col_upper_ = np.zeros(len(point)), np.ones(len(point))
    model.row_lower_, model.row_upper_ = np.full(model.num_row_, -np.inf), limits[binding]
    model.a_matrix_.start_ = np.append(0, kept.sum(axis=1).cumsum())
    model.a_matrix_.index_ = (binding.cumsum() - 1)[rows[kept]]
    model.a_matrix_.value_ = np.stack(weights, 1)[kept]
    highs.passModel(model)
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() * scale if solved else None


def _platform_faults(market: Market, plan: Plan) -> Iterator[str]:
    sold: Counter[str] = Counter()
    stored: Counter[str] = Counter()
    money = [-plan.transition_cost]
    for service in market.services:
        bought = plan.services[service.name].vcpu
        sold.update(bought)
        stored.update(dict.fromkeys(bought, service.size_gb))
        money += [-service.placement_cost_on(node) for node in bought]
    for node in market.nodes:
        if (price := plan.prices.get(node.name)) is None:
            continue
        levels = market.levels(node)
        allowed = [sum(levels) / len(levels)] if plan.scheme == "avg" else levels
        if not any(math.isclose(price, level, rel_tol=1e-9) for level in allowed):
            yield f"{node.name} has the price {price}, which is not open to it"
        if sold[node.name] > node.vcpu * (1 + VCPU_TOLERANCE):
            yield f"{node.name} sells {sold[node.name]} vCPU of {node.vcpu}"
        if stored[node.name] > node.storage_gb * (1 + 1e-9):
            yield f"{node.name} stores {stored[node.name]} GB of {node.storage_gb}"
        load = sold[node.name] / node.vcpu
        money += [price * sold[node.name], -node.variable_cost * load, -node.fixed_cost]
    if plan.scheme == "flat" and len(set(plan.prices.values())) > 1:
        yield "a flat plan has more than one price"
    profit, slack = math.fsum(money), 1e-8 * math.fsum(map(abs, money)) + 1e-12
    if abs(profit - plan.profit) > slack:
        yield f"the profit is {profit}, not {plan.profit}"
    if plan.bound is not None and plan.bound < profit - slack:
        yield f"the bound {plan.bound} is below the profit {profit}"
