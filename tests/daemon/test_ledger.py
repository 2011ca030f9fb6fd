"""Each use is billed once, at its price and within what was held. Most cases use `last-reading`."""

import csv
import io
import random
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction

import msgspec
import pytest

from edgefare.adapters.report.focus import write_focus
from edgefare.client.bill import check_bill
from edgefare.daemon.ledger.statements import statements
from edgefare.daemon.wire import codec
from edgefare.daemon.wire.events import Demand
from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.daemon.wire.usage import Usage
from tests.daemon.billing import independent_sum, weighted_sum
from tests.daemon.markets import small_market
from tests.daemon.rig import START, Rig
from tests.daemon.test_providers import divided_market


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def decoded(rig, topic, kind):
    return [msgspec.json.decode(record.value, type=kind) for record in rig.bus.logs[topic]]


def billed(rig, start, end, topic="usage"):
    found, _ = statements(decoded(rig, topic, Usage), at(start), at(end))
    return [statement for statement in found if statement.lines]


def running(market=None, **settings):
    rig = Rig(market, billing=True, max_stale_share=1, **{"metering": "last-reading"} | settings)
    rig.step()
    return rig


def test_use_is_billed_up_to_what_is_held_and_unmeasured_demand_is_not():
    rig = running(period_seconds=3600, stale_after_seconds=3600)
    rig.demand(3)
    rig.step(1800)
    rig.demand(60)
    rig.step(1799)
    rig.step(2)
    [games] = billed(rig, 0, 3600)
    assert (games.service, games.total) == ("games", (Decimal(3) + 6) / 2 * Decimal("0.04"))
    assert rig.status.billed["games"] == games.total


def test_a_reading_is_not_billed_once_it_is_stale():
    rig = running(stale_after_seconds=120)
    rig.demand(6)
    rig.step(1000)
    assert billed(rig, 0, 1000)[0].total == Decimal("0.3") * Decimal("0.04")


def test_late_use_becomes_a_correction_and_the_issued_statement_stays():
    rig = running()
    rig.demand(3)
    rig.step(125)
    issued = billed(rig, 0, 120)
    rig.demand(6, ago=30)
    rig.step(60)
    assert billed(rig, 0, 120) == issued and issued[0].total == Decimal("0.004")
    lines = [(line.is_correction, line.amount) for line in billed(rig, 120, 180)[0].lines]
    assert lines == [(True, Decimal("0.002")), (False, Decimal("0.004"))]


def test_a_providers_topic_that_fails_stops_no_bill_and_gets_its_copies_later():
    rig = running(divided_market())
    rig.bus.writer().write([codec.encode(Demand(1, at(0), "games", "coast", 5), "bolt")])
    rig.bus.faults["usage.bolt"] = "has no leader"
    rig.step(125)
    assert billed(rig, 0, 120) and not rig.bus.logs["usage.bolt"]
    rig.bus.faults.clear()
    rig.step(5)
    assert billed(rig, 0, 120, "usage.bolt") == billed(rig, 0, 120)
    assert not billed(rig, 0, 120, "usage.acme")


@pytest.mark.parametrize("metering", ["last-reading", "time-weighted"])
@pytest.mark.parametrize("seed", range(12))
def test_the_bills_equal_an_independent_sum_through_restarts(seed, metering):
    dice, market = random.Random(seed), small_market() | {"quotas": seed % 2 == 1}
    rig = running(market, node_recovery_seconds=0, metering=metering)
    for _ in range(60):
        service, point = dice.choice([("video", "coast"), ("video", "city"), ("games", "coast")])
        rig.demand(round(dice.uniform(0, 25), 3), dice.choice([0, 0, 200]), service, point)
        if dice.random() < 0.15:
            rig.send("node-status", node="west", status=dice.choice(["up", "down"]))
        if dice.random() < 0.2:
            rig.restart()
        rig.step(dice.uniform(0, 90))
    rig.step(70)
    usage = decoded(rig, "usage", Usage)
    end = int(max(record.end for record in usage).timestamp())
    for statement in (found := billed(rig, 0, 10**6)):
        name, records = statement.service, (rig.records("demand"), rig.records("allocations"))
        if metering == "last-reading":
            assert Fraction(statement.total) == independent_sum(name, *records, int(START), end, 60)
        else:
            expected = weighted_sum(name, *records, int(START), end, 60)
            assert float(statement.total) == pytest.approx(expected, rel=1e-6)
        own = [record for record in usage if record.service == name]
        demand = [
            (e, e.time.timestamp()) for e in decoded(rig, "demand", Demand) if e.service == name
        ]
        told = [a for a in decoded(rig, "allocations", ServiceAllocation) if a.service == name]
        assert check_bill(own, demand, told) == (statement.total, statement.total, [])
        twice = next(record for record in own if record.charges)
        assert check_bill([*own, twice], demand, told).disputed == [twice.start]
    assert len(found) == 2 and any(record.correction for record in usage)


def test_a_name_stays_text_in_the_csv():
    market, name = small_market(), "=cmd\r=1+1"
    market["services"][1]["name"] = name
    rig = running(market)
    rig.demand(3, service=name)
    rig.step(65)
    write_focus(billed(rig, 0, 60), file := io.StringIO())
    [row] = csv.DictReader(io.StringIO(file.getvalue(), newline=""))
    assert (row["BillingAccountId"], row["BilledCost"]) == (f"'{name}", "0.002")


@pytest.mark.parametrize("topic", ["usage", "usage.bolt"])
def test_a_topic_that_fails_just_before_a_commit_loses_nothing(topic):
    rig = running(divided_market())
    rig.bus.writer().write([codec.encode(Demand(1, at(0), "games", "coast", 3), "bolt")])
    rig.step(60.5)
    rig.bus.faults[topic] = "has no leader"
    rig.step(1)
    rig.bus.faults.clear()
    rig.step(70)
    assert billed(rig, 0, 120, topic)[0].total == Decimal("0.004")


def test_readings_that_wait_on_an_unreadable_topic_are_billed_in_the_end():
    rig = running(divided_market())
    for minute in range(30):
        rig.bus.faults.clear()
        rig.bus.writer().write(
            [codec.encode(Demand(1, at(60 * minute), "games", "coast", 3), "bolt")]
        )
        rig.bus.faults["provider.bolt"] = "may not be read"
        rig.step(60)
    rig.bus.faults.clear()
    rig.step(2)
    rig.step(60)
    assert billed(rig, 0, 1860)[0].total == 31 * Decimal("0.002")


def test_a_final_statement_outlasts_billing_being_switched_off_and_on():
    rig = running()
    rig.demand(3)
    rig.step(605)
    issued = billed(rig, 0, 600)
    for changes in ({"billing": False}, {"billing": True, "meter_seconds": 3600}):
        rig.settings = rig.settings.model_copy(update=changes)
        rig.restart()
        rig.demand(4)
        rig.next_period()
    rig.step(3600)
    assert billed(rig, 0, 600) == issued and billed(rig, 600, 5000)
