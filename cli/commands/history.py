"""`edgefare history`"""

import json
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgefare.cli.options import FOLLOW_PANEL, Config, Prefix, Servers, settings_from

if TYPE_CHECKING:
    from edgefare.daemon.planning.period import Period
    from edgefare.daemon.settings import Settings


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=FOLLOW_PANEL)(history)


def history(
    number: Annotated[int | None, typer.Argument(metavar="[PERIOD]", help="Show this one.")] = None,
    last: Annotated[int, typer.Option(min=1, max=10**9, help="How many periods to list.")] = 20,
    solve: Annotated[
        bool, typer.Option("--solve", help="Solve the period again from its recorded input.")
    ] = False,
    market: Annotated[
        bool, typer.Option("--market", help="Print the period's market, for solve or explain.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One whole record a line.")] = False,
    file: Annotated[
        Path | None, typer.Option(help="Read what --json has printed, in place of Kafka.")
    ] = None,
    config: Config = None,
    kafka_servers: Servers = None,
    topic_prefix: Prefix = None,
) -> None:
    """List the recorded periods, show one, or solve it again."""
    from edgefare.cli.plan_text import print_plan
    from edgefare.daemon.planning.period import Period
    from edgefare.optimizer import InputError

    if number is None and (solve or market):
        raise InputError("--solve and --market need the number of a period")
    settings = settings_from(config, kafka_servers=kafka_servers, topic_prefix=topic_prefix)
    documents = _saved(file) if file else _recorded(settings)
    if number is None:
        _list([Period.from_document(d) for d in deque(documents, last)], as_json)
        return
    period = _find(documents, number)
    if solve:
        _solve_again(period, as_json)
    elif market or as_json:
        print(json.dumps(period.market.to_dict()) if market else period.document.decode())
    else:
        print(f"Period {number}, {period.time:%Y-%m-%d %H:%M:%S} UTC ({period.cause})\n")
        print_plan(period.market, period.plan)


def _recorded(settings: "Settings") -> Iterator[bytes]:
    from edgefare.adapters.kafka import KafkaBus
    from edgefare.daemon.wire.parts import Assembler
    from edgefare.daemon.wire.reading import batches_to_end
    from edgefare.daemon.wire.topics import Topic

    assembler = Assembler()
    with closing(KafkaBus(settings, [Topic.PLANS], create=False).reader([Topic.PLANS])) as reader:
        for batch in batches_to_end(reader):
            yield from (document for _, document in filter(None, map(assembler.add, batch)))


def _saved(file: Path) -> Iterator[bytes]:
    from edgefare.optimizer import InputError

    try:
        with file.open("rb") as lines:
            yield from filter(bytes.strip, lines)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None


def _find(documents: Iterator[bytes], number: int) -> "Period":
    from edgefare.daemon.planning.period import Period, read_record
    from edgefare.optimizer import InputError

    numbers, found = [], None
    for document in documents:
        numbers.append(read_record(document).period)
        found = document if numbers[-1] == number else found
    if found is None:
        held = f"those from {min(numbers)} to {max(numbers)} are" if numbers else "none is"
        raise InputError(f"period {number} is not on record; {held}")
    return Period.from_document(found)


def _list(periods: "list[Period]", as_json: bool) -> None:
    from edgefare.cli.period_rows import PeriodRows

    rows = PeriodRows(list(dict.fromkeys(n.name for p in periods for n in p.market.nodes)))
    for period in periods:
        print(period.document.decode()) if as_json else rows.show(period)
    if not periods:
        print("No period has been recorded yet.", file=sys.stderr)


def _solve_again(period: "Period", as_json: bool) -> None:
    from edgefare.adapters.solver import solve_job
    from edgefare.cli.plan_text import print_plan
    from edgefare.cli.solving import load_kernels

    load_kernels()
    then, now = period.plan, solve_job(period.job)
    print(json.dumps(now.to_dict())) if as_json else print_plan(period.market, now)
    same = (now.prices, now.placements) == (then.prices, then.placements)
    print(
        f"\nProfit {now.profit:.6f} now and {then.profit:.6f} on record, "
        f"with {'the same' if same else 'other'} prices and placement.",
        file=sys.stderr,
    )
