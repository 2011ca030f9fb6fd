"""Periods as rows of text that are printed one by one."""

from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from edgefare.adapters.report.wording import money
from edgefare.cli.plan_text import printable
from edgefare.daemon.planning.period import Cause, Period

MAX_NODE_COLUMNS = 8
MAX_MOVES_LISTED = 6
CELL = 12


class PeriodRows:
    """Each node's price and load, and beside them what has moved."""

    def __init__(self, nodes: Sequence[str], time_format: str = "%Y-%m-%d %H:%M:%S") -> None:
        self._nodes = nodes if len(nodes) <= MAX_NODE_COLUMNS else ()
        self._format, self._started = time_format, False
        self._console = Console(soft_wrap=True, highlight=False)

    def show(self, period: Period) -> None:
        time = period.time.strftime(self._format)
        widths = {node: max(CELL, len(printable(node))) for node in self._nodes}
        if not self._started:
            names = "".join(f"  {printable(node):<{width}}" for node, width in widths.items())
            head = f"{'period':>6}  {'UTC':<{len(time)}}  {'profit/h':>9}{names}  changes"
            self._console.print(Text(head, "bold"))
            self._started = True
        row = Text(f"{period.number:>6}  {time}  {money(period.plan.profit):>9}")
        for node, width in widths.items():
            text, style = _cell(period, node)
            row.append(f"  {text:<{width}}", style)
        self._console.print(row + Text("  ") + Text(", ").join(_changes(period)))


def _cell(period: Period, node: str) -> tuple[str, str]:
    account, before = period.accounts.nodes.get(node), period.job.previous
    if account is None:
        return ("drained", "dim") if node in period.drained else ("down", "bold red")
    if account.price is None:
        return "off", "dim"
    repriced = before is not None and before.prices.get(node) != account.price
    return f"{account.price:<6.4g} {account.utilization:>4.0%}", "bold yellow" if repriced else ""


def _changes(period: Period) -> list[Text]:
    plan, before = period.plan, period.job.previous
    was = before.placements if before else frozenset()
    moves = [("+", "green", pair) for pair in sorted(plan.placements - was)]
    moves += [("-", "red", pair) for pair in sorted(was - plan.placements)]
    changes = [Text(printable(f"{sign}{s}@{node}"), colour) for sign, colour, (s, node) in moves]
    if len(moves) > MAX_MOVES_LISTED:
        changes = [
            Text(f"{len(plan.placements - was)} placed, {len(was - plan.placements)} removed")
        ]
    if period.cause in (Cause.NODE_LOST, Cause.POD_FAILED):
        changes.insert(0, Text(str(period.cause), "bold red"))
    waived = [printable(name) for name, share in plan.services.items() if share.waived]
    return changes + [Text(f"{name} waived", "magenta") for name in waived]
