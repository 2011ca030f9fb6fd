"""What the daemon and the demo serve over HTTP."""

from collections.abc import Callable

from edgefare.adapters.host import WatchedMarket
from edgefare.adapters.prometheus.exporter import CONTENT_TYPE, Exporter
from edgefare.adapters.web import Response, WebServer
from edgefare.daemon.ports import Clock
from edgefare.daemon.settings import Settings
from edgefare.daemon.status import Status

HTML = "text/html; charset=utf-8"
REFRESH_SECONDS = 5
WAITING = (
    f'<!doctype html><html lang="en"><meta http-equiv="refresh" content="{REFRESH_SECONDS}">'
    "<title>Edgefare</title><p>No plan has been made yet.</p></html>"
).encode()


def serve(
    settings: Settings, status: Status, clock: Clock, source: WatchedMarket | None = None
) -> WebServer:
    exporter = Exporter(status, settings.name, settings.period_seconds)

    def probe(passes: Callable[[], bool], otherwise: bytes) -> Callable[[], Response]:
        return lambda: Response(200, b"ok\n") if passes() else Response(503, otherwise)

    pages = {
        "/": _LiveView(settings, status, source).page,
        "/metrics": lambda: Response(200, exporter.text(), CONTENT_TYPE),
        "/healthz": probe(
            lambda: status.liveness.is_progressing(clock.monotonic(), settings.stall_seconds),
            b"the loop has made no progress\n",
        ),
        "/readyz": probe(lambda: status.caught_up, b"not caught up with the topics\n"),
    }
    return WebServer(settings.http_host, settings.http_port, pages)


class _LiveView:
    """Draws each period once, however many are watching."""

    def __init__(self, settings: Settings, status: Status, source: WatchedMarket | None) -> None:
        self._settings, self._status, self._source = settings, status, source
        self._drawn: tuple[object, bytes] = (None, WAITING)

    def page(self) -> Response:
        from edgefare.adapters.report import render_page

        period, notice = self._status.period, self._notice()
        outcomes = self._status.outcomes
        if period and self._drawn[0] != (
            shown := (period.time, period.number, outcomes[-1:], notice)
        ):
            html = render_page(
                period.market,
                period.plan,
                title=f"{self._settings.name}: period {period.number}",
                history=self._status.history,
                refresh_seconds=REFRESH_SECONDS,
                notice=notice,
                outcomes=outcomes,
                node_order=list(self._status.node_usable),
                geography=self._source.file.geography if self._source else None,
            )
            self._drawn = (shown, html.encode())
        return Response(200, self._drawn[1], HTML)

    def _notice(self) -> str | None:
        status = self._status
        down = [name for name, usable in status.node_usable.items() if not usable]
        down = [name for name in down if name not in status.drained]
        troubled = [name for name, is_troubled in status.service_backed_off.items() if is_troubled]
        notices = [
            self._settings.dry_run and "Dry run: nothing is published or placed.",
            status.hold and f"The plan is held: {status.hold_detail}.",
            down and f"Out of use: {', '.join(down)}.",
            status.drained and f"Drained: {', '.join(sorted(status.drained))}.",
            troubled and f"Backed off: {', '.join(troubled)}.",
            status.limits_lost
            and f"No node in use is near enough for {', '.join(status.limits_lost)}.",
            status.period
            and status.period.set_aside
            and f"Set aside: {', '.join(status.period.set_aside)}.",
            not status.bus_up and "Kafka does not answer.",
            not status.cluster_up and "Kubernetes does not answer.",
            status.market_file_fault and "The market file is faulty; its last version is in use.",
            status.pins_fault and "The pins cannot be met, and are left out.",
        ]
        return " ".join(str(notice) for notice in notices if notice) or None
