"""`edgefare bills`"""

import sys
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgefare.cli.options import FOLLOW_PANEL, Config, Prefix, Servers, settings_from

if TYPE_CHECKING:
    from edgefare.daemon.ledger.statements import Statement


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=FOLLOW_PANEL)(bills)


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter("should be a date or a time, as in 2026-06-01") from None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def bills(
    start: Annotated[
        datetime | None,
        typer.Option(
            "--from", parser=_time, metavar="TIME", help="In UTC; this month's start if unset."
        ),
    ] = None,
    end: Annotated[
        datetime | None,
        typer.Option("--to", parser=_time, metavar="TIME", help="Not included; now if unset."),
    ] = None,
    service: Annotated[str | None, typer.Option(help="Only this service's.")] = None,
    provider: Annotated[str | None, typer.Option(help="Read this provider's own topic.")] = None,
    focus: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write them as FOCUS CSV.")
    ] = None,
    config: Config = None,
    kafka_servers: Servers = None,
    topic_prefix: Prefix = None,
) -> None:
    """Print each service's statement for a span of time."""
    from edgefare.adapters.kafka import KafkaBus
    from edgefare.adapters.report.focus import write_focus
    from edgefare.cli.solving import check_output
    from edgefare.daemon.ledger.statements import statements
    from edgefare.daemon.wire.published import whole_topic
    from edgefare.daemon.wire.topics import check_provider, usage_topic
    from edgefare.daemon.wire.usage import Usage
    from edgefare.optimizer import InputError

    settings = settings_from(config, kafka_servers=kafka_servers, topic_prefix=topic_prefix)
    now, topic = datetime.now(UTC), usage_topic(check_provider(provider))
    start, end = start or datetime(now.year, now.month, 1, tzinfo=UTC), end or now
    if end <= start:
        raise InputError("--to should be after --from")
    if focus:
        check_output(focus, endings=(".csv",))
    with closing(KafkaBus(settings, [topic], create=False).reader([topic])) as reader:
        records = whole_topic(reader, Usage, settings.topic(topic))
        found, complete_to = statements(records, start, end)
    found = [each for each in found if service in (None, each.service)]
    for statement in found:
        _print(statement)
    if focus:
        with focus.open("w", encoding="utf-8", newline="") as file:
            write_focus(found, file)
    if not found:
        print("Nothing was booked in this span.", file=sys.stderr)
    if complete_to is None or complete_to < end:
        reach = f"reaches {complete_to:%Y-%m-%d %H:%M:%S} UTC" if complete_to else "is empty"
        print(f"Provisional: the ledger {reach}, so more may be booked in this span.")


def _print(statement: "Statement") -> None:
    from edgefare.adapters.report.focus import plain
    from edgefare.cli.plan_text import printable, table, terminal

    hours = defaultdict[tuple[bool, str, Decimal], Decimal](Decimal)
    for line in statement.lines:
        hours[line.is_correction, line.node, line.price] += line.vcpu_hours
    owner = f" of {statement.provider}" if statement.provider else ""
    span = " to ".join(f"{time:%Y-%m-%d %H:%M:%S}" for time in (statement.start, statement.end))
    print(printable(f"{statement.service}{owner}, {span} UTC"))
    rows = [
        (
            node + ", correction of earlier use" * is_late,
            f"{used:,.3f}",
            plain(price),
            f"{used * price:,.4f}",
        )
        for (is_late, node, price), used in sorted(hours.items())
    ]
    terminal().print(table(("Node", ">vCPU-hours", ">Price", ">Amount"), rows))
    print(f"Total: {plain(statement.total)} {statement.currency}\n")
