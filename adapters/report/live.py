"""The daemon's live page: its state just now, above the report of its plan."""

import threading

from edgefare.adapters.files.market import Geography
from edgefare.adapters.report.alerts import alerts, notices
from edgefare.adapters.report.page import render_plan
from edgefare.adapters.report.rows import Outages
from edgefare.adapters.report.templating import render
from edgefare.daemon.planning.period import Period
from edgefare.daemon.ports import Clock
from edgefare.daemon.settings import Settings
from edgefare.daemon.status import Status


class LivePage:
    """Draws each plan once, however many are watching."""

    def __init__(
        self, settings: Settings, status: Status, clock: Clock, refresh_seconds: float
    ) -> None:
        self._settings, self._status, self._clock = settings, status, clock
        self._refresh_seconds = refresh_seconds
        self._drawing = threading.Lock()
        self._drawn: tuple[object, str] = (None, "")

    def html(self, geography: Geography | None) -> str:
        settings, status, period = self._settings, self._status, self._status.period
        return render(
            "page.html",
            title=f"{settings.name}: period {period.number}" if period else settings.name,
            refresh_seconds=self._refresh_seconds,
            time=period and period.time,
            age_seconds=period and self._clock.now() - period.time.timestamp(),
            alerts=alerts(settings, status, self._clock),
            notices=notices(settings, status),
            plan_html=self._plan(period, geography) if period else "",
        )

    def _plan(self, period: Period, geography: Geography | None) -> str:
        status = self._status
        outcomes, nodes = status.outcomes, status.outages(period)
        aside = [
            name
            for name in period.set_aside
            if name not in period.plan.services and name not in nodes
        ]
        outages = Outages(status.market_file, nodes, aside)
        shown = period.time, period.number, outcomes[-1:], outages, geography
        with self._drawing:
            if self._drawn[0] != shown:
                html = render_plan(
                    *(period.market, period.plan, geography, status.history, outcomes),
                    node_order=list(status.node_usable),
                    outages=outages,
                    past_outages=status.past_outages,
                )
                self._drawn = shown, html
            return self._drawn[1]
