"""A provider's seat in the demo, and contracts in replays, statements and invoices."""

import csv
import json
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import jsonschema
import pytest

from edgefare.client import Client
from tests.daemon.ledger_rig import LedgerRig, at
from tests.daemon.test_contracts import DAY, signed
from tests.daemon.test_providers import divided_market

SCHEMAS = Path(__file__).parents[2] / "docs/schemas"
DEMO = "demo", "--port=0", "--pace=0", "--periods=4"


def records(topic):
    return [json.loads(line) for line in Path(f"out/{topic}.jsonl").read_text().splitlines()]


def test_the_demo_checks_a_tenants_events_and_writes_what_it_would_get(edgefare):
    now = datetime.now(UTC)
    head = {"version": 1, "time": now.isoformat(), "service": "chess"}
    sound = head | {"access_point": "docks", "vcpu": 7}
    events = [
        sound,
        head | {"kind": "service-terms", "max_delay_ms": 25},
        sound | {"access_point": "pier"},
        sound | {"service": "robots"},
        sound | {"time": (now + timedelta(hours=1)).isoformat()},
    ]
    Path("events.jsonl").write_text("\n".join([*map(json.dumps, events), "", "{"]))
    words = "--service=chess", "--events=events.jsonl", "--records=out"
    errors = edgefare(*DEMO, *words, status=2).err
    for said in ("3: unknown-name", "4: forbidden", "5: future", "7: malformed"):
        assert f"events.jsonl, line {said}" in errors
    assert "2 of 6 events were taken" in errors and len(records("dead-letters")) == 4
    told = records("allocations")
    assert {each["period"] for each in told} == {1, 2, 3, 4}
    assert told[0]["demand"]["docks"] > 0 and told[0]["terms"]["service"] == {"max_delay_ms": 25}
    assert {each["service"] for each in told + records("usage")} == {"chess"}
    for topic in ("catalogue", "prices", "allocations", "usage", "dead-letters"):
        schema = jsonschema.Draft7Validator(json.loads((SCHEMAS / f"{topic}.json").read_text()))
        assert records(topic) and all(map(schema.is_valid, records(topic))), topic


def test_the_demo_goes_on_when_the_tenant_leaves(edgefare):
    leave = {"version": 1, "time": datetime.now(UTC).timestamp(), "kind": "service-leave"}
    Path("events.jsonl").write_text(json.dumps(leave | {"service": "gaming"}))
    assert "1 of 1 events were taken" in edgefare(*DEMO, "--events=events.jsonl").err


def costs(file):
    found = Counter()
    for row in csv.DictReader(Path(file).read_text().splitlines()):
        if row["BillingAccountId"] == "games":
            found[row["ChargeFrequency"], row["x_UnitPrice"]] += float(row["BilledCost"])
    return found


@pytest.mark.parametrize("lag", [0, 1])
def test_a_replay_bills_both_sides_of_an_end_within_a_period(edgefare, lag):
    market = signed(price=0.025, fee=0.5, reserved={"west": 6}, until="2027-01-01T01:15:00Z")
    Path("market.json").write_text(json.dumps(market))
    rows = [f"2027-01-01T0{hour}:00:00Z,games,coast,6" for hour in range(4)]
    Path("trace.csv").write_text("\n".join(["time,service,access_point,vcpu", *rows]))
    edgefare("replay", "market.json", "trace.csv", f"--lag={lag}", "--bills=bills.csv")
    assert costs("bills.csv") == pytest.approx(
        {
            ("Usage-Based", "0.025"): 6 * 0.025 * (1.25 - lag),
            ("Recurring", "0.5"): 0.5 * (1.25 - lag),
            ("Usage-Based", "0.04"): 6 * 0.04 * 2.75,
        }
    )
    assert "plain" in edgefare("replay", "market.json", "trace.csv", "--policies").out


def test_an_invoice_has_the_fee_and_both_prices_of_a_contract_that_ends_in_its_month(
    edgefare, monkeypatch
):
    market = signed(divided_market(), price=0.025, fee=0.5, until=at(10 * DAY + 1800).isoformat())
    rig = LedgerRig(market, meter_seconds=3600, stale_after_seconds=20 * DAY)
    rig.bus.topics = lambda: list(rig.bus.logs)
    for user in ("adapters.kafka", "client.connection"):
        monkeypatch.setattr(f"edgefare.{user}.KafkaBus", lambda *_, **__: rig.bus)
    rig.declare(6)
    for _ in range(18):
        rig.step(DAY)
    edgefare("invoice", "2027-01", "--folder=books")
    files = Path("books/invoices/2027-01/edgefare-000002")
    # January has 400 hours from the rig's start, and the contract runs for 240.5 of them.
    due = {
        ("Recurring", "0.5"): 120.25,
        ("Usage-Based", "0.025"): 36.08,
        ("Usage-Based", "0.04"): 38.28,
    }
    assert costs(files.with_suffix(".csv")) == pytest.approx(due)
    assert "Contract fee" in files.with_suffix(".html").read_text()
    check = Client("127.0.0.1:1", provider="bolt").check_invoice(files.with_suffix(".json"))
    assert check.agrees and check.invoiced == Decimal("194.61")
    span = "--from", at(0).isoformat(), "--to", at(DAY).isoformat()
    printed = edgefare("bills", *span, "--service=games").out
    assert "Contract fee, in hours" in printed and "Total: 15.6 USD" in printed
