"""Publishes each period, and each service's allocation whenever what it can use changes."""

from datetime import UTC, datetime

import msgspec

from edgefare.daemon.planning import publication
from edgefare.daemon.planning.period import Period
from edgefare.daemon.planning.snapshot import market_now
from edgefare.daemon.planning.terms import limits_lost
from edgefare.daemon.ports import Clock
from edgefare.daemon.rollout.packing import reserved_millicores
from edgefare.daemon.session.session import Session
from edgefare.daemon.state.memory import Offer, Promise
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import Market

# A service that gains pod after pod is published at most this often until it has them all.
PARTIAL_ARRIVAL_SECONDS = 1.0


class Publisher:
    def __init__(self, session: Session, clock: Clock) -> None:
        self._session, self._state, self._clock = session, session.state, clock
        self._published_at: dict[str, float] = {}
        self.limits_lost: dict[str, list[str]] = {}
        """By service, the access points that have no node left within its delay limit."""
        if last := session.period:
            self.begin_period(market_now(self._state, clock.now()), last)
            if self._state.memory.promises is None:
                self._state.memory.promises = _whole_plan(last)

    def begin_period(self, whole_market: Market, period: Period) -> None:
        self.limits_lost = limits_lost(whole_market, period.plan)

    def publish(self, period: Period, promises: dict[str, Promise], now: float) -> bool:
        """Commit what is news, in one transaction. False if nothing was."""
        state, is_new = self._state, period is not self._session.period
        told = dict(state.memory.promises or {})
        aside = period.set_aside.keys() & state.services.keys()
        news = [
            name
            for name in dict.fromkeys([*promises, *told, *(sorted(aside) if is_new else ())])
            if is_new or self._is_news(name, told.get(name), promises.get(name), now)
        ]
        if not (is_new or news):
            return False
        records = publication.period_records(period, state.nodes, state.settings) if is_new else []
        time = period.time if is_new else datetime.fromtimestamp(self._clock.now(), UTC)
        for name in news:
            promise, notices = promises.get(name), self.notices(period, name)
            record = publication.allocation(period, name, promise, state.file, time, notices)
            if books := self._session.books:
                record = books.stamped(record, self._clock.now())
            records.append(Outgoing(Topic.ALLOCATIONS, name, msgspec.json.encode(record)))
            if promise:
                told[name], self._published_at[name] = promise, now
            else:
                told.pop(name, None)
                self._published_at.pop(name, None)
        state.memory.promises = told
        self._session.save(period if is_new else None, records)
        return True

    def notices(self, period: Period, name: str) -> list[str]:
        texts = []
        if name in period.set_aside:
            texts.append(f"it is left out of the plan: {period.set_aside[name]}")
        if points := self.limits_lost.get(name):
            texts.append(
                f"its delay limit cannot be kept at {', '.join(points[:10])}: "
                "every node that is near enough is out of use"
            )
        return texts

    def _is_news(
        self, name: str, told: Promise | None, promise: Promise | None, now: float
    ) -> bool:
        if told is None or promise is None or told == promise:
            return told != promise
        only_gains = all(
            seat in promise.offers and promise.offers[seat].millicores >= offer.millicores
            for seat, offer in told.offers.items()
        )
        is_recent = (
            now - self._published_at.get(name, -PARTIAL_ARRIVAL_SECONDS) < PARTIAL_ARRIVAL_SECONDS
        )
        return not (only_gains and promise.moving and is_recent)


def _whole_plan(period: Period) -> dict[str, Promise]:
    """What a release that waited for all pods had published: each placement, as one pod."""
    promises = {service: Promise() for service in period.plan.services}
    for (service, node), millicores in reserved_millicores(period.plan).items():
        promises[service].offers[node] = Offer(node, max(millicores, 1), period.plan.prices[node])
    return promises
