"""`bills`, `archive` and `invoice`, on the in-process bus."""

import csv
import json
import os
import resource
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

from edgefare.adapters.files.writing import text_file
from edgefare.client import Client
from edgefare.daemon.wire.invoice import rounded
from tests.daemon.ledger_rig import LedgerRig, at
from tests.daemon.markets import small_market

HOUR, DAY = 3600, 86_400
JANUARY_ENDS = 16 * DAY + 16 * HOUR  # in UTC; the rig begins on 15 January 2027 at 08:00


def run(rig, hours, vcpu=6):
    for _ in range(hours):
        rig.measure(vcpu)
        rig.measure(10, service="video")
        rig.measure(12, service="video", node="east")
        rig.daemon.step(wait=0)
        rig.clock.sleep(HOUR)
    rig.step(2)
    rig.clock.sleep(-2)


@pytest.fixture
def rig(monkeypatch):
    """Billed by the hour, to the last day of January."""
    rig = LedgerRig(bill_from="measured", meter_seconds=HOUR, stale_after_seconds=HOUR)
    rig.bus.topics = lambda: list(rig.bus.logs)
    for user in ("adapters.kafka", "client.connection"):
        monkeypatch.setattr(f"edgefare.{user}.KafkaBus", lambda *_, **__: rig.bus)
    monkeypatch.setattr(rig.bus, "clock", type("Still", (), {"now": rig.clock.now, "sleep": id}))
    run(rig, JANUARY_ENDS // HOUR - 12)
    return rig


def bills(edgefare, start, end, *more, status=0):
    span = "--from", at(start).isoformat(), "--to", at(end).isoformat()
    return edgefare("bills", *span, *more, status=status)


def test_summaries_give_the_same_statement_and_spare_the_records(rig, monkeypatch):
    for start, end in [(0, 15 * DAY), (5 * HOUR, 9 * DAY + 1), (16 * HOUR, 40 * HOUR)]:
        for topic in ("usage", "usage.bolt"):
            brief, full = (rig.summed(start, end, topic, by_period=each) for each in (False, True))
            assert [s.total for s in brief.statements] == [s.total for s in full.statements]
    assert rig.statement(0, 15 * DAY).total == 15 * 24 * Decimal("0.24")
    # One record of a day that has a summary is spoilt, and only a full reading meets it.
    log = rig.bus.logs["usage"]
    log[200] = log[200]._replace(
        value=log[200].value.replace(b'"vcpu_hours":"', b'"vcpu_hours":"9')
    )
    totals = [
        sum(s.total for s in rig.summed(0, 15 * DAY, by_period=p).statements) for p in (False, True)
    ]
    assert totals[0] == 15 * 24 * Decimal("1.12") < totals[1]


def test_a_statement_whose_records_are_lost_says_so_and_fails(edgefare, rig):
    assert "Total: 5.76 USD" in bills(edgefare, -DAY, DAY).out
    rig.bus.trim("usage", 2 * 48)
    for start, end in [(0, DAY), (47 * HOUR, 9 * DAY)]:
        assert "up to 2027-01-17 07:00:00 UTC are lost" in bills(edgefare, start, end, status=1).err
    for start, end in [(48 * HOUR, 9 * DAY), (-DAY, 0)]:
        assert "lost" not in "".join(bills(edgefare, start, end))
    rig.bus.remake("usage")
    run(rig, 2)
    bills(edgefare, 5 * DAY, 6 * DAY, status=1)


def test_copies_that_never_reached_a_provider_are_missed(edgefare, rig):
    del rig.bus.logs["usage.bolt"][5]
    bills(edgefare, 0, 12 * HOUR, "--provider", "bolt", status=1)
    bills(edgefare, 6 * HOUR, 12 * HOUR, "--provider", "bolt")


def files_in(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def test_a_month_is_closed_once_and_late_use_is_on_the_next_invoice(edgefare, rig):
    close = "invoice", "2027-01", "--time-zone", "Europe/Berlin", "--folder"
    assert "cannot be closed yet" in edgefare(*close, "books", status=1).err
    run(rig, 10)
    rig.clock.sleep(HOUR)  # January's last hour in Berlin is not measured in time
    run(rig, 1)
    assert "edgefare-000002  bolt" in edgefare(*close, "books").out.replace("   ", "  ")
    issued = files_in("books/invoices")
    invoice = json.loads(issued["2027-01/edgefare-000002.json"])
    assert [(line["basis"], line["amount"]) for line in invoice["lines"]] == [
        ("", "95.52"),
        ("provisional", "0.24"),
    ]
    assert (invoice["total"], invoice["end"]) == ("95.76", "2027-01-31T23:00:00Z")
    rows = list(csv.DictReader(issued["2027-01/edgefare-000002.csv"].decode().splitlines()))
    assert [(row["BilledCost"], row["x_Basis"]) for row in rows] == [
        ("95.52", ""),
        ("0.24", "provisional"),
    ]

    rig.measure(4, ago=2 * HOUR)
    run(rig, 28 * 24 + 3)
    for folder in ("books", "afresh"):
        edgefare(*close, folder)
        assert files_in(f"{folder}/invoices") == issued
    assert "closed already" in edgefare(*close[:3], "UTC", "--folder", "books", status=2).err
    assert "2027-02 comes next" in edgefare("invoice", "2027-03", "--folder", "books", status=2).err
    assert (
        "converts no"
        in edgefare("invoice", "2027-02", "--folder=books", "--currency=EUR", status=2).err
    )
    edgefare("invoice", "2027-02", "--folder", "books")
    file = Path("books/invoices/2027-02/edgefare-000004.json")
    lines = [
        (x["is_correction"], x["basis"], x["amount"]) for x in json.loads(file.read_text())["lines"]
    ]
    assert lines == [(False, "", "161.28"), (True, "", "0.16"), (True, "provisional", "-0.24")]

    client = Client("127.0.0.1:1", provider="bolt")
    assert client.check_invoice(file) == (Decimal("161.20"), Decimal("161.20"), [])
    Path("forged.json").write_text(file.read_text().replace('"0.16"', '"0.17"'))
    assert client.check_invoice("forged.json").disputed == [("games", "west")]


def test_the_archive_outlasts_the_brokers_retention(edgefare, rig):
    assert edgefare("archive", "--folder", "books").err.count("Archived") == 16
    before = files_in("books")
    for topic in ("usage", "usage.bolt", "measured-use.bolt", "allocations.bolt"):
        rig.bus.trim(topic, max(rig.bus.ends[topic] - 60, 1))
    run(rig, 14)
    assert "are lost" in edgefare("invoice", "2027-01", "--folder", "bare", status=1).err
    edgefare("invoice", "2027-01", "--folder", "bare", "--accept-loss")
    assert "were lost" in Path("bare/invoices/2027-01/edgefare-000001.html").read_text()
    assert "96.00 USD" in edgefare("invoice", "2027-01", "--folder", "books").out
    assert before.items() < files_in("books").items()
    assert "Total: 5.76 USD" in bills(edgefare, 0, DAY, "--folder", "books").out

    # The provider is handed its own part alone.
    shutil.copytree(
        "books/days", "bolt/days", ignore=shutil.ignore_patterns("shared", "acme", "*.json")
    )
    client = Client("127.0.0.1:1", provider="bolt")
    assert client.check_invoice(
        "books/invoices/2027-01/edgefare-000002.json", archive="bolt"
    ).agrees
    assert client.check_bill("games", at(0), at(DAY), archive="bolt") == (Decimal("5.76"),) * 2 + (
        [],
    )
    shutil.rmtree("books/days/2027-01-20")
    assert "2027-01-20: is missing" in edgefare("archive", "--folder", "books", status=2).err


@pytest.mark.parametrize(
    ("amount", "currency", "result"),
    [
        ("0.125", "USD", "0.13"),
        ("-0.125", "EUR", "-0.13"),
        ("-0.001", "USD", "0.00"),
        ("2.5", "JPY", "3"),
        ("0.0005", "KWD", "0.001"),
    ],
)
def test_rounding(amount, currency, result):
    assert str(rounded(Decimal(amount), currency)) == result


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    (file := tmp_path / "bills.csv").write_text("good")
    (link := tmp_path / "link.csv").symlink_to(file)
    file.chmod(0o640)
    with (
        pytest.raises(OSError, match=r"link\.csv: was not written: No space"),
        text_file(link) as out,
    ):
        out.write("half")
        raise OSError(28, "No space left on device")
    assert file.read_text() == "good" and len(list(tmp_path.iterdir())) == 2
    with text_file(link) as out:
        out.write("new")
    assert (file.read_text(), file.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o640,
        True,
    )


def replay(folder, *more, **options):
    (folder / "in").mkdir()
    market, trace = folder / "in/market.json", folder / "in/trace.csv"
    market.write_text(json.dumps(small_market()))
    rows = "".join(f"2026-06-01T{hour:02}:00:00Z,games,coast,{1 + hour}\n" for hour in range(20))
    trace.write_text(f"time,service,access_point,vcpu\n{rows}")
    words = "replay", market, trace, "--bills", folder / "b.csv", *more
    command = [sys.executable, "-m", "edgefare.cli", *words]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize("more", [(), ("--json",)])
def test_bills_are_written_though_the_reader_of_the_output_has_gone(tmp_path, more):
    reading, writing = os.pipe()
    os.close(reading)
    done = replay(tmp_path, *more, stdout=writing)
    os.close(writing)
    assert (tmp_path / "b.csv").read_text().count("\n") > 50 and "Error" not in done.stderr


def test_a_write_that_fails_part_way_leaves_the_old_file_and_names_it(tmp_path):
    (tmp_path / "b.csv").write_text("good")
    done = replay(
        tmp_path,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    )
    assert done.returncode == 1 and "b.csv: was not written: File too large" in done.stderr
    assert [path.read_text() for path in tmp_path.glob("*.csv")] == ["good"]


def test_a_page_that_fails_part_way_leaves_the_old_one(tmp_path):
    (market := tmp_path / "market.json").write_text(json.dumps(small_market()))
    (page := tmp_path / "plan.html").write_text("good")
    done = subprocess.run(
        [sys.executable, "-m", "edgefare.cli", "solve", market, "--html", page],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    )
    assert done.returncode == 1 and "plan.html: was not written: File too large" in done.stderr
    assert page.read_text() == "good"
