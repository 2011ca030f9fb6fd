"""Runs the demand queries: now and then for the leader, over the past, and for `doctor`."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from datetime import UTC, datetime

from edgefare.adapters.finding import Finding
from edgefare.adapters.prometheus.source import MOST_NAMES, DemandSource, QueryFailed
from edgefare.daemon.demand.tracking import PastDemand
from edgefare.daemon.liveness import Liveness
from edgefare.daemon.settings import Settings
from edgefare.daemon.status import Status
from edgefare.daemon.wire.events import Demand
from edgefare.optimizer import Market
from edgefare.optimizer.model.errors import unknown

log = logging.getLogger(__name__)

WORKERS = 8
LOOK_SECONDS = 0.1


class Poller:
    """Each service's query runs apart, so a slow or failing one holds up no other."""

    def __init__(
        self,
        settings: Settings,
        liveness: Liveness,
        status: Status,
        market: Callable[[], Market],
        deliver: Callable[[list[Demand]], None],
    ) -> None:
        """`deliver` takes one service's events, from any thread, and may raise `OSError`."""
        self._settings, self._status, self._market = settings, status, market
        self._source, self._deliver = DemandSource(settings), deliver
        self._liveness = liveness
        self._faults: dict[str, str] = {}
        self._closing = threading.Event()
        self._workers = ThreadPoolExecutor(len(settings.prometheus_queries), "query")
        status.query_up = dict.fromkeys(settings.prometheus_queries)
        threading.Thread(target=self._run, name="poller", daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        self._workers.shutdown(wait=False, cancel_futures=True)

    def _run(self) -> None:
        running: dict[str, Future[None]] = {}
        due = 0.0
        while not self._closing.wait(LOOK_SECONDS):
            if not self._liveness.leads:
                self._status.query_up = dict.fromkeys(self._status.query_up)
            elif time.monotonic() >= due:
                due = time.monotonic() + self._settings.prometheus_interval_seconds
                points = _points(self._market())
                for service in self._settings.prometheus_queries:
                    if service not in running or running[service].done():
                        running[service] = self._workers.submit(self._poll, service, points)

    def _poll(self, service: str, points: Collection[str]) -> None:
        now = datetime.now(UTC)
        try:
            matched = self._source.at(service, points, now.timestamp())
            told = [
                Demand(1, now, service, point, vcpu)
                for point, samples in matched.vcpu.items()
                for vcpu in samples.values()
            ]
            if told:
                self._deliver(told)
            fault, is_up = "; ".join(matched.remarks()), bool(told)
        except (OSError, ValueError) as error:
            fault, is_up = str(error), False
        if fault and fault != self._faults.get(service):
            log.warning("the query of %s: %s", service, fault)
        self._faults[service], self._status.query_up[service] = fault, is_up


def past_demand(
    settings: Settings, market: Market, seconds: float, step: float, patience: float | None = None
) -> PastDemand:
    """Up to now. A query that fails, or is not begun in time, is named in the log, and left out."""
    source, points, end = DemandSource(settings), _points(market), time.time() // 1
    by_time: dict[float, dict[tuple[str, str], float]] = {}
    with ThreadPoolExecutor(WORKERS) as workers:
        asked = {
            service: workers.submit(
                source.between, service, points, end - seconds // step * step, end, step
            )
            for service in settings.prometheus_queries
        }
        wait(asked.values(), patience)
        workers.shutdown(cancel_futures=True)
    for service, answer in asked.items():
        try:
            matched = answer.result()
        except (QueryFailed, CancelledError) as error:
            log.warning("the query of %s has no past: %s", service, str(error) or "no time is left")
            continue
        for remark in matched.remarks():
            log.warning("the query of %s: %s", service, remark)
        for point, samples in matched.vcpu.items():
            for moment, vcpu in samples.items():
                by_time.setdefault(moment, {})[service, point] = vcpu
    return [(datetime.fromtimestamp(moment, UTC), by_time[moment]) for moment in sorted(by_time)]


def check_queries(settings: Settings, market: Market) -> Iterator[Finding]:
    source, listed = DemandSource(settings), [service.name for service in market.services]
    for service in settings.prometheus_queries:
        subject = f"query of {service}"
        if service not in listed:
            yield Finding("warning", subject, unknown("service", service, listed))
        try:
            matched = source.at(service, _points(market), time.time())
        except QueryFailed as error:
            yield Finding("fault", subject, *str(error).rsplit("; ", 1))
            continue
        yield from (Finding("warning", subject, remark) for remark in matched.remarks())
        if vcpu := {point: sum(own.values()) for point, own in matched.vcpu.items()}:
            shown = [f"{point} {vcpu[point]:.4g}" for point in sorted(vcpu)[:MOST_NAMES]]
            text = f"{sum(vcpu.values()):.4g} vCPU at {len(vcpu)} access points: {', '.join(shown)}"
            yield Finding("ok", subject, text + ", ..." * (len(vcpu) > MOST_NAMES))


def _points(market: Market) -> set[str]:
    return {point.name for point in market.access_points}
