"""The report: one HTML page, with no script and nothing to fetch."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from itertools import pairwise
from statistics import fmean
from typing import TYPE_CHECKING, Any

from edgefare.adapters.report import wording
from edgefare.adapters.report.changes import changes
from edgefare.optimizer import Market, Plan
from edgefare.optimizer.analysis.accounts import Accounts, accounts
from edgefare.optimizer.analysis.obstacles import why_nothing_sells

if TYPE_CHECKING:
    from jinja2 import Template

    from edgefare.adapters.files.market import Geography
    from edgefare.daemon.status import Realised

History = Sequence[tuple[datetime, Plan]]

PERIODS_OF_CHANGES = 8


def render_page(
    market: Market,
    plan: Plan,
    *,
    title: str,
    history: History = (),
    refresh_seconds: float | None = None,
    notice: str | None = None,
    geography: "Geography | None" = None,
    outcomes: "Sequence[Realised]" = (),
    node_order: Sequence[str] = (),
) -> str:
    """`history` holds recent periods, oldest first, with `plan` as the last.

    `node_order` gives each node its colour, whichever of them the market lacks just now.
    """
    from edgefare.adapters.report.drawing import colours, draw

    page: dict[str, Any] = {"title": title, "notice": notice, "market": market, "plan": plan}
    page["refresh"] = refresh_seconds and max(1, round(refresh_seconds))
    if plan.status != "infeasible":
        books = accounts(market, plan)
        page |= _figures(market, books)
        page |= {"books": books, "history": _history(history), "outturn": _outturn(outcomes)}
        page["unsold"] = why_nothing_sells(market, plan)
        page["colours"] = colours([*node_order, *(node.name for node in market.nodes)])
        page["drawing"] = draw(market, plan, geography, page["colours"])
        page["time"] = history[-1][0].astimezone(UTC) if history else None
    return _template().render(page)


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    pages = Environment(
        loader=PackageLoader("edgefare.adapters.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"money": wording.money, "as": format}
    pages.globals["wording"] = wording
    return pages.get_template("page.html")


def _figures(market: Market, books: Accounts) -> dict[str, Any]:
    demand = sum(account.demand for account in books.services.values())
    sold = sum(account.sold for account in books.nodes.values())
    running = sum(node.vcpu for node in market.nodes if books.nodes[node.name].price is not None)
    delays = [account.worst_delay_ms for account in books.services.values()]
    limits = [service.max_delay_ms or 0.0 for service in market.services]
    return {
        "edge_share": sold / demand if demand else 0.0,
        "utilization": sold / running if running else 0.0,
        "sold": sold,
        "longest_delay": 1.04 * min(max(delays + limits, default=0), 3 * max(delays, default=0))
        or 1,
        "waterfall": _waterfall(books),
    }


def _waterfall(books: Accounts) -> list[tuple[str, float, float, float]]:
    """Each part's name and amount, and where its bar starts and how long it is, from 0 to 1."""
    bars, level = [], 0.0
    for name, amount in wording.profit_parts(books):
        bars.append((name.capitalize(), amount, min(level, level + amount)))
        level += amount
    bars.append(("Profit", level, min(level, 0.0)))
    low = min(level, 0.0)
    span = books.revenue - low or 1.0
    return [(name, x, (start - low) / span, abs(x) / span) for name, x, start in bars]


def _history(history: History) -> dict[str, Any] | None:
    if len(history) < 2:
        return None
    times = [time.astimezone(UTC) for time, _ in history]
    profits = [plan.profit for _, plan in history]
    low, high = min(0.0, *profits), max(0.0, *profits)
    points = [
        (n / (len(history) - 1), (high - profit) / (high - low or 1.0), time, profit)
        for n, (time, profit) in enumerate(zip(times, profits, strict=True))
    ]
    events: list[tuple[datetime, float, list[str]]] = []
    for (_, before), (time, after) in reversed(list(pairwise(history))):
        if len(events) < PERIODS_OF_CHANGES and (found := changes(before, after)):
            events.append((time.astimezone(UTC), after.profit - before.profit, found))
    return {"points": points, "low": low, "high": high, "events": events}


def _outturn(outcomes: "Sequence[Realised]") -> dict[str, Any] | None:
    if len(outcomes) < 2:
        return None
    rows = []
    for name in outcomes[-1].vcpu:
        own = [each for each in outcomes if name in each.vcpu]
        planned, came = [each.planned_vcpu[name] for each in own], [each.vcpu[name] for each in own]
        top, errors = (
            max(*planned, *came) or 1.0,
            (abs(a - b) for a, b in zip(planned, came, strict=True)),
        )
        row = {"name": name, "planned": planned[-1], "came": came[-1], "periods": len(own)}
        row |= {"planned_line": _line(planned, top), "line": _line(came, top)}
        row["error"] = sum(errors) / (sum(came) or 1.0)
        rows.append(row | {"missed": sum(name in each.outcome.missed for each in own)})
    planned_profit = fmean(each.planned_profit for each in outcomes)
    return {
        "rows": rows,
        "planned": planned_profit,
        "earned": fmean(e.outcome.earned for e in outcomes),
    }


def _line(values: Sequence[float], top: float) -> str:
    step = 400 / max(len(values) - 1, 1)
    return " ".join(f"{n * step:.1f},{38 - 36 * value / top:.1f}" for n, value in enumerate(values))
