"""The records that tell the world of a period, and of what each service really has."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import msgspec

from edgefare.daemon.planning.period import Period
from edgefare.daemon.planning.terms import terms_of
from edgefare.daemon.settings import Settings
from edgefare.daemon.state.memory import Promise
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.parts import split
from edgefare.daemon.wire.records import Price, ServiceAllocation
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import Market
from edgefare.optimizer.analysis.answers import answer
from edgefare.optimizer.model.plan import Allocation

# Beyond the solve: reading the topics to their ends, and the commit.
PUBLISHING_SECONDS = 5
NOTHING = Allocation(vcpu={}, cloud_vcpu=0)

Routing = dict[str, dict[str, float]]


def period_records(period: Period, nodes: Iterable[str], settings: Settings) -> list[Outgoing]:
    """The audit record, and a price for each of `nodes` and for those that have left since."""
    plan, before = period.plan, period.job.previous
    wait = settings.period_seconds + settings.time_limit_seconds + PUBLISHING_SECONDS
    due = period.time + timedelta(seconds=max(wait, 2 * settings.time_limit_seconds))
    records = split(Topic.PLANS, str(period.number), period.document, period.time)
    for node in dict.fromkeys([*nodes, *plan.prices, *(before.prices if before else ())]):
        price = plan.prices.get(node)
        record = Price(1, period.time, period.number, due, node, price is not None, price)
        records.append(Outgoing(Topic.PRICES, node, msgspec.json.encode(record)))
    return records


def allocation(
    period: Period,
    service: str,
    promise: Promise | None,
    file: Market,
    time: datetime,
    notices: Iterable[str] = (),
) -> ServiceAllocation:
    """With the pods that it is promised. Without a promise the record closes the service."""
    market = period.market
    own = next((each for each in market.services if each.name == service), None)
    if own is None or promise is None:
        share, prices, demand = NOTHING, {}, {}
    else:
        prices = {offer.node: offer.price for offer in promise.offers.values()}
        share, demand = _within(period, service, promise, prices, file), own.demand
    edge_bill = sum(prices[node] * vcpu for node, vcpu in share.vcpu.items())
    return ServiceAllocation(
        version=1,
        time=time,
        period=period.number,
        service=service,
        vcpu=share.vcpu,
        prices={node: prices[node] for node in share.vcpu},
        cloud_vcpu=share.cloud_vcpu,
        cloud_price=market.cloud.price,
        demand=demand,
        routing=share.routing,
        bill=edge_bill + market.cloud.price * share.cloud_vcpu,
        waived=share.waived,
        unreachable=share.unreachable,
        quota=share.quota,
        moving=bool(promise and promise.moving),
        terms=terms_of(own, share.vcpu, market, file) if own and promise else None,
        notices=tuple(notices),
    )


def _within(
    period: Period, service: str, promise: Promise, prices: dict[str, float], file: Market
) -> Allocation:
    """The plan's allocation if the pods hold it, and otherwise the service's answer to them."""
    planned, held, slack = period.plan.services[service], Counter[str](), Counter[str]()
    for offer in promise.offers.values():
        held[offer.node] += offer.millicores
        slack[offer.node] += 1
    capacity = {node: millicores / 1000 for node, millicores in held.items()}

    def is_covered(amounts: Mapping[str, float]) -> bool:
        """Pods are sized in whole millicores, so each may lack a part of one."""
        return all(vcpu <= (held[node] + slack[node]) / 1000 for node, vcpu in amounts.items())

    if held.keys() == planned.vcpu.keys() and is_covered(planned.reserved):
        return planned
    market = _with_nodes_of(
        period.market, file, capacity.keys() - {n.name for n in period.market.nodes}
    )
    # Rounding alone must not break a delay limit that the plan meets exactly.
    quota = {
        node: max(vcpu, planned.vcpu[node])
        if is_covered({node: planned.vcpu.get(node, 1e18)})
        else vcpu
        for node, vcpu in capacity.items()
    }
    found = answer(market, service, prices, quota, planned.waived)
    if found is None:
        found = _clipped(period, service, quota)
    return found.model_copy(update={"unreachable": planned.unreachable})


def _with_nodes_of(market: Market, file: Market, names: set[str]) -> Market:
    """With the nodes that plans leave out, while pods there still serve."""
    if not names:
        return market
    delays = {point.name: point.delay_ms for point in file.access_points}
    points = tuple(
        point.model_copy(
            update={
                "delay_ms": point.delay_ms
                | {node: ms for node, ms in delays.get(point.name, {}).items() if node in names}
            }
        )
        for point in market.access_points
    )
    nodes = (*market.nodes, *(node for node in file.nodes if node.name in names))
    return market.model_copy(update={"nodes": nodes, "access_points": points})


def _clipped(period: Period, service: str, quota: dict[str, float]) -> Allocation:
    """For a service that cannot keep its limits now: as much of a planned routing as still fits.

    A waived service's own answer might leave the edge even where its limit could still be kept.
    """
    demand = next(each.demand for each in period.market.services if each.name == service)
    plans = filter(None, (period.plan, period.job.previous))
    options = [
        _cut(plan.services[service].routing, demand, quota)
        for plan in plans
        if service in plan.services
    ]
    routing = max(
        options, key=lambda routing: sum(sum(flows.values()) for flows in routing.values())
    )
    bought = {node: sum(flows.get(node, 0.0) for flows in routing.values()) for node in quota}
    left = max(sum(demand.values()) - sum(bought.values()), 0.0)
    return Allocation(vcpu=bought, cloud_vcpu=left, waived=True, routing=routing, quota=quota)


def _cut(routing: Routing, demand: Mapping[str, float], quota: Mapping[str, float]) -> Routing:
    bought = {node: sum(flows.get(node, 0.0) for flows in routing.values()) for node in quota}
    cut = {}
    for point, flows in routing.items():
        wanted = min(demand.get(point, 0.0) / (sum(flows.values()) or 1.0), 1.0)
        kept = {
            node: vcpu * min(wanted, quota[node] / bought[node])
            for node, vcpu in flows.items()
            if node in quota and vcpu > 0 and wanted
        }
        if kept:
            cut[point] = kept
    return cut
