"""The optimum by trying every decision, written from the model and from none of the product."""

import itertools
import math
from typing import NamedTuple

import highspy
import numpy as np

from edgefare.optimizer import Pins


class Optimum(NamedTuple):
    waived: float
    excess: int
    profit: float
    exposed: float = 0


class Choices(NamedTuple):
    """A service's cheapest allocations: flows x >= 0 with rows @ x <= limits."""

    rows: np.ndarray
    limits: np.ndarray
    load: np.ndarray  # [node, flow]
    margin: np.ndarray
    most_earned: float


def optimum(market, scheme="dyn", strict=False, previous=None, pins=None, period_hours=1 / 12):
    """None where there is no plan."""
    pins, best = pins or Pins(), None
    decisions = list(_decisions(market, scheme, strict, previous, pins, period_hours))
    for (waived, excess, hope), cost, choices in sorted(decisions, key=lambda entry: entry[0]):
        if best and (waived, excess, hope) >= (best.waived, best.excess, -best.profit - 1e-9):
            break
        earned = _earned_together(market, choices)
        if earned is not None and (not best or earned - cost > best.profit):
            best = Optimum(waived, excess, earned - cost)
    return best


def _decisions(market, scheme, strict, previous, pins, period_hours):
    known = {}
    for prices in price_lists(market, scheme, pins):
        menus = [
            menu for size in range(len(prices) + 1) for menu in itertools.combinations(prices, size)
        ]
        options = []
        for service in market.services:
            options.append([])
            for menu, waived in itertools.product(menus, [False] if strict else [False, True]):
                offer = {node: prices[node] for node in menu}
                key = service.name, tuple(offer.items()), waived
                if key not in known:
                    known[key] = _choices(market, service, offer, waived, strict)
                if known[key]:
                    options[-1].append((service, menu, waived, known[key]))
        for picks in itertools.product(*options):
            placed = {(service.name, node) for service, menu, *_ in picks for node in menu}
            if pins.placed <= placed and not pins.barred & placed and stores(market, placed):
                cost = _costs(market, prices, placed, previous, period_hours)
                waived = sum(service.priority for service, _, waived, _ in picks if waived)
                choices = [pick[3] for pick in picks]
                hope = cost - sum(choice.most_earned for choice in choices)
                excess = _excess(market, scheme, prices, placed, previous, pins)
                yield (waived, excess, hope), cost, choices


def price_lists(market, scheme, pins):
    levels = [market.levels(node) for node in market.nodes]
    levels = [[sum(own) / len(own)] if scheme == "avg" else own for own in levels]
    for chosen in itertools.product(*([None, *own] for own in levels)):
        prices = {n.name: p for n, p in zip(market.nodes, chosen, strict=True) if p is not None}
        pinned = all(math.isclose(prices.get(n, -1), p) for n, p in pins.prices.items())
        if pinned and (scheme != "flat" or len(set(prices.values())) < 2):
            yield prices


def stores(market, placed):
    for node in market.nodes:
        hosted = [service for service in market.services if (service.name, node.name) in placed]
        memory = math.inf if node.memory_gb is None else node.memory_gb
        if (
            sum(service.size_gb for service in hosted) > node.storage_gb
            or sum(service.memory_gb for service in hosted) > memory
            or sum(s.resources.get("gpu", 0) for s in hosted) > node.resources.get("gpu", 0)
        ):
            return False
    return True


def _costs(market, prices, placed, previous, period_hours):
    services = {service.name: service for service in market.services}
    cost = sum(node.fixed_cost for node in market.nodes if node.name in prices)
    cost += sum(services[name].placement_cost_on(node) for name, node in placed)
    if previous:
        started = prices.keys() - previous.prices.keys()
        once = sum(node.startup_cost for node in market.nodes if node.name in started)
        once += sum(services[name].install_cost for name, _ in placed - previous.placements)
        cost += once / period_hours
    return cost


def _excess(market, scheme, prices, placed, previous, pins):
    excess, limits = 0, market.limits
    if previous and limits.max_moves is not None:
        names = {node.name for node in market.nodes}
        had = {pair for pair in previous.placements if pair[1] in names}
        excess += max(len((had ^ placed) - pins.placed - pins.barred) - limits.max_moves, 0)
    if previous and limits.max_price_steps is not None and scheme != "avg":
        for node in market.nodes:
            if node.name in prices.keys() & previous.prices.keys() - pins.prices.keys():
                rank = sorted(market.levels(node)).index
                steps = abs(rank(prices[node.name]) - rank(previous.prices[node.name]))
                excess += max(steps - limits.max_price_steps, 0)
    return excess


def may_use(service, point, node):
    reach = math.inf if service.max_access_delay_ms is None else service.max_access_delay_ms
    return (
        node.name in point.delay_ms
        and point.delay_ms[node.name] <= reach
        and all(node.labels.get(key) == value for key, value in service.requires.items())
        and node.name not in service.excluded.get(point.name, ())
    )


def paid(service, prices):
    terms = service.contract.model_dump(exclude_none=True) if service.contract else {}
    return {n: terms.get("price", min(p, terms.get("max_price", p))) for n, p in prices.items()}


def _choices(market, service, offer, waived, strict):
    offer = paid(service, offer)
    flows = []  # (access point, node index or -1 for the cloud, price, delay, margin)
    for point in market.access_points:
        flows.append((point, -1, market.cloud.price, market.cloud_delay(point), 0.0))
        for j, node in enumerate(market.nodes):
            if node.name in offer and may_use(service, point, node):
                margin = offer[node.name] - node.variable_cost / node.vcpu
                flows.append((point, j, offer[node.name], point.delay_ms[node.name], margin))
    node, price, delay, margin = (np.array(column) for column in list(zip(*flows, strict=True))[1:])
    load = np.array([node == j for j in range(len(market.nodes))], float)
    rows = [(row, node.vcpu) for row, node in zip(load, market.nodes, strict=True)]
    for point in market.access_points:
        here = np.array([flow[0] is point for flow in flows], float)
        demand = service.demand.get(point.name, 0)
        rows += [(here, demand), (-here, -demand)]
        delays = [point.delay_ms[n.name] for n in market.nodes if may_use(service, point, n)]
        limit, nearest = service.max_delay_ms, min([market.cloud_delay(point), *delays])
        if limit is not None and not waived and (strict or nearest <= limit):
            rows.append((here * delay, limit * demand))
    if service.budget is not None:
        all_cloud = market.cloud.price * sum(service.demand.values())
        rows.append((100 * price, 100 * max(service.budget, all_cloud * waived)))
    cost = 1e3 * (price + service.delay_penalty * delay)
    matrix, limits = np.array([row for row, _ in rows]), np.array([limit for _, limit in rows])
    if (least := _minimum(cost, matrix, limits)) is None:
        return None
    matrix, limits = np.vstack([matrix, cost]), np.append(limits, least + 1e-8)
    return Choices(matrix, limits, load, margin, -_minimum(-margin, matrix, limits))


def _earned_together(market, choices):
    blocks = [
        [a.rows if a is b else np.zeros((len(a.rows), len(b.margin))) for b in choices]
        for a in choices
    ]
    least = _minimum(
        -np.concatenate([choice.margin for choice in choices]),
        np.block([*blocks, [choice.load for choice in choices]]),
        np.concatenate([*(c.limits for c in choices), [node.vcpu for node in market.nodes]]),
    )
    return None if least is None else -least


_HIGHS = highspy.Highs()
_HIGHS.setOptionValue("output_flag", False)
_HIGHS.setOptionValue("presolve", "off")


def _minimum(cost, rows, limits):
    _HIGHS.clearModel()
    _HIGHS.addRows(len(limits), np.full(len(limits), -np.inf), limits, 0, [], [], [])
    column, row = np.nonzero(rows.T)
    starts, zeros = np.searchsorted(column, np.arange(len(cost))), np.zeros(len(cost))
    _HIGHS.addCols(
        len(cost), 1e3 * cost, zeros, zeros + np.inf, len(row), starts, row, rows[row, column]
    )
    _HIGHS.run()
    solved = _HIGHS.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return _HIGHS.getObjectiveValue() / 1e3 if solved else None
