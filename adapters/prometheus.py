"""The metrics. Each scrape reads the status afresh, so what has left the market has no series."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from edgefare.daemon.period import Period
from edgefare.daemon.status import Hold, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metric(NamedTuple):
    """A counter if its name ends in `_total`. With labels, `value` maps theirs to numbers."""

    name: str
    help: str
    value: Any
    labels: tuple[str, ...] = ()


def market_metrics(period: Period) -> Iterator[Metric]:
    plan, books, market = period.plan, period.accounts, period.market
    node, service = ("node",), ("service",)

    def of_nodes(field: str) -> dict[str, Any]:
        return {name: getattr(account, field) for name, account in books.nodes.items()}

    def of_services(field: str) -> dict[str, Any]:
        return {name: getattr(account, field) for name, account in books.services.items()}

    active = {name: name in plan.prices for name in books.nodes}
    limits = {s.name: s.max_delay_ms for s in market.services}
    cloud = {name: share.cloud_vcpu for name, share in plan.services.items()}
    waived = {name: share.waived for name, share in plan.services.items()}
    bought = {(name, at): plan.services[name].vcpu[at] for name, at in plan.placements}
    yield from (
        Metric("profit", "The plan's profit for an hour.", plan.profit),
        Metric("profit_bound", "A proven ceiling on that profit.", plan.bound),
        Metric("revenue", "The plan's revenue for an hour.", books.revenue),
        Metric("cost", "The plan's costs for an hour.", books.costs, ("kind",)),
        Metric("cloud_price", "The cloud's price for a vCPU-hour.", market.cloud.price),
        Metric("node_active", "1 if the node is on.", active, node),
        Metric("node_price", "An active node's price for a vCPU-hour.", plan.prices, node),
        Metric("node_utilization_ratio", "vCPU sold over usable.", of_nodes("utilization"), node),
        Metric("service_demand_vcpu", "The demand planned for.", of_services("demand"), service),
        Metric("service_cloud_vcpu", "The part of it that goes to the cloud.", cloud, service),
        Metric(
            "service_edge_share_ratio",
            "The share of it that is served at the edge.",
            of_services("edge_share"),
            service,
        ),
        Metric("service_bill", "The hourly bill, cloud included.", of_services("bill"), service),
        Metric(
            "service_delay_seconds",
            "The average delay over all demand.",
            _seconds(of_services("mean_delay_ms")),
            service,
        ),
        Metric(
            "service_worst_delay_seconds",
            "The average delay at the access point where it is highest.",
            _seconds(of_services("worst_delay_ms")),
            service,
        ),
        Metric("service_delay_limit_seconds", "The limit on that.", _seconds(limits), service),
        Metric("service_waived", "1 if the service's limits are waived.", waived, service),
        Metric("placement_vcpu", "vCPU bought on a node.", bought, ("service", "node")),
        Metric("solve_seconds", "How long the plan took to find.", plan.seconds),
        Metric("gap_ratio", "How far the profit can be below the optimum.", plan.gap),
        Metric("limits_exceeded", "1 if the limits on churn gave way.", plan.limits_exceeded),
    )


def daemon_metrics(status: Status, period_seconds: float) -> Iterator[Metric]:
    period, topic = status.period, ("topic",)
    holds = {hold: hold is status.hold for hold in Hold}
    ages, stale = status.freshness
    yield from (
        Metric("build_info", "Always 1.", {version("edgefare"): 1}, ("version",)),
        Metric("leader", "1 on the replica that plans.", status.leader),
        Metric("caught_up", "1 once this replica has read its topics.", status.caught_up),
        Metric("kafka_up", "1 while the broker answers.", status.bus_up),
        Metric("kubernetes_up", "1 while the API server answers.", status.cluster_up),
        Metric("held", "1 for the reason why the last plan stands.", holds, ("reason",)),
        Metric(
            "market_file_faulty",
            "1 while an edit of the market is refused.",
            bool(status.market_file_fault),
        ),
        Metric("pins_ignored", "1 while the pins cannot be met.", bool(status.pins_fault)),
        Metric("period_seconds", "The time between scheduled plans.", period_seconds),
        Metric("period", "The last period's number.", period.number if period else 0),
        Metric(
            "last_plan_timestamp_seconds",
            "When the last period began; 0 before the first.",
            period.time.timestamp() if period else 0,
        ),
        Metric("periods_total", "Periods published.", status.periods, ("cause",)),
        Metric("solver_failures_total", "Solves that gave no plan.", status.solver_failures),
        Metric("node_usable", "1 if plans may use the node.", status.node_usable, ("node",)),
        Metric("input_age_seconds", "The age of the oldest demand reading.", ages, ("service",)),
        Metric("stale_demand_ratio", "The share of demanded vCPU that is stale.", stale),
        Metric("consumer_lag", "Offsets not yet read.", status.lag, topic),
        Metric("events_accepted_total", "Events that changed the state.", status.accepted, topic),
        Metric("events_ignored_total", "Late and repeated events.", status.ignored, topic),
        Metric("events_rejected_total", "Dead letters.", status.rejected, ("topic", "reason")),
        Metric("placements_pending", "Workloads not yet as planned.", status.placements_pending),
        Metric(
            "placements_backed_off",
            "Pairs of service and node that plans avoid.",
            status.placements_backed_off,
        ),
        Metric(
            "services_without_template",
            "Services that cannot be placed.",
            status.services_without_template,
        ),
        Metric("rollout_seconds", "The last plan's wait for its pods.", status.rollout_seconds),
        Metric("cluster_writes_total", "Changes to workloads.", status.cluster_writes, ("action",)),
    )


class Exporter:
    def __init__(self, status: Status, market: str, period_seconds: float) -> None:
        self._status, self._market, self._period_seconds = status, market, period_seconds
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Any]:
        yield from map(self._family, daemon_metrics(self._status, self._period_seconds))
        # The leader's alone, so that a sum over replicas counts the market once.
        if self._status.leader and (period := self._status.period):
            yield from map(self._family, market_metrics(period))

    def _family(self, metric: Metric) -> Any:
        kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
        family = kind(f"edgefare_{metric.name}", metric.help, labels=["market", *metric.labels])
        for key, value in metric.value.items() if metric.labels else [((), metric.value)]:
            if value is not None:
                labels = key if isinstance(key, tuple) else (key,)
                family.add_metric([self._market, *map(str, labels)], float(value))
        return family


def _seconds(milliseconds: Mapping[str, float | None]) -> dict[str, float]:
    return {name: ms / 1000 for name, ms in milliseconds.items() if ms is not None}
