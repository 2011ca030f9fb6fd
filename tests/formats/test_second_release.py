"""What the second release wrote: its ledger goes on by its rules, and its certificate holds."""

import csv
import io
import json
from pathlib import Path

import pytest

from edgefare.adapters.report.focus import write_focus
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.usage import Usage
from edgefare.optimizer.model.certificate import Certificate
from edgefare.optimizer.verifier.certificates import check_certificate
from tests.daemon.ledger_rig import LedgerRig
from tests.daemon.rig import START, Rig

SAMPLES = Path(__file__).parent / "second-release"


@pytest.fixture
def rig():
    rig = LedgerRig.__new__(LedgerRig)
    Rig.__init__(
        rig, json.loads((SAMPLES / "market.json").read_text()), billing=True, max_stale_share=1
    )
    for record in map(json.loads, (SAMPLES / "topics.jsonl").read_text().splitlines()):
        rig.clock.time = record["arrived"]
        rig.bus.writer().write([Outgoing(record["topic"], record["key"], record["value"].encode())])
    rig.clock.time = START + 238
    return rig


def test_its_certificate_still_proves_its_plan_optimal():
    certificate = Certificate.from_dict(json.loads((SAMPLES / "certificate.json").read_text()))
    assert check_certificate(certificate).optimal


def test_its_statements_are_as_they_were(rig):
    rig.keep(rig.declare, 1, 5)
    found = [
        s for span in ((0, 120), (120, 180)) for s in rig.summed(*span, by_period=True).statements
    ]
    write_focus(found, text := io.StringIO())
    then = list(csv.DictReader(io.StringIO((SAMPLES / "statements.csv").read_text())))
    now = list(csv.DictReader(io.StringIO(text.getvalue())))
    assert [{column: row[column] for column in then[0]} for row in now] == then
    assert list(now[0])[: len(then[0])] == list(then[0]) and not rig.summed(0, 10**6).losses


def test_it_keeps_its_method_until_the_operator_switches(rig):
    rig.declare(1, ago=80)
    rig.keep(rig.declare, 2, 3)
    assert {r.rules.method for r in rig.decoded("usage", Usage)} == {"last-reading"}
    assert rig.checked().agrees and rig.status.billed["games"] == rig.checked().billed
    for settings in ({"metering": "time-weighted"}, {"metering": None}):
        rig.change(**settings)
        rig.keep(rig.declare, 3, 3)
        assert rig.records("usage")[-1]["rules"]["method"] == "time-weighted"
    assert len(rig.checked().disputed) <= 1


def test_it_only_lists_the_hour_that_a_clock_repeats(rig):
    rig.keep(rig.declare, 2, 3)
    rig.clock.error = -3600
    rig.keep(rig.declare, 2, 63)
    assert ("clock-back", 3600) in [(g.cause, g.seconds) for g in rig.statement(-3600).gaps]


def test_its_trimmed_records_are_missed(rig):
    rig.bus.trim("usage", 2)
    assert rig.summed(0, 60).losses and not rig.summed(120, 180).losses
