"""What the first release wrote still opens, whole. The samples are never written again."""

import json
from pathlib import Path

import msgspec
import pytest

from edgefare.adapters.files import load_market, load_plan
from edgefare.adapters.kubernetes import manifests, workloads
from edgefare.adapters.settings_file import load_settings
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.records import PeriodRecord, Price, ServiceAllocation
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import verify
from tests.daemon.rig import Rig, demand_of

SAMPLES = Path(__file__).parent / "first-release"
RECORDS = [json.loads(line) for line in (SAMPLES / "topics.jsonl").read_text().splitlines()]
EVENT_TOPICS = {"demand", "node-status", "provider-prices", "control"}


def sample(name):
    return json.loads((SAMPLES / name).read_text())


def values(topic):
    return [record["value"] for record in RECORDS if record["topic"] == topic]


def daemon_on(topics):
    rig = Rig(sample("market.json"))
    rig.clock.sleep(2)
    for record in RECORDS:
        if record["topic"] in topics:
            value = record["value"] and record["value"].encode()
            rig.bus.writer().write([Outgoing(Topic(record["topic"]), record["key"], value)])
    return rig


def test_the_market_the_plan_and_the_settings():
    assert load_market(SAMPLES / "market.json").to_dict() == sample("market.json")
    assert load_plan(SAMPLES / "plan.json").to_dict() == sample("plan.json")
    settings = load_settings(SAMPLES / "settings.json").model_dump(mode="json")
    assert sample("settings.json").items() <= settings.items()


@pytest.mark.parametrize(("topic", "kind"), [("prices", Price), ("allocations", ServiceAllocation)])
def test_published_records_open_with_a_key_from_the_future_too(topic, kind):
    stored = [json.loads(value) for value in values(topic)]
    read = [msgspec.convert(record | {"from_the_future": 1}, kind) for record in stored]
    assert stored and json.loads(msgspec.json.encode(read)) == stored


def test_a_recorded_period_is_still_a_valid_plan():
    stored = json.loads(values("plans")[-1])
    record = msgspec.convert(stored, PeriodRecord)
    assert json.loads(msgspec.json.encode(record)) == stored
    period = daemon_on({record["topic"] for record in RECORDS}).step()
    assert period.plan.to_dict() == stored["plan"] and not verify(period.market, period.plan)


@pytest.mark.parametrize(
    ("topics", "number"),
    [(EVENT_TOPICS, 1), (EVENT_TOPICS | {"state"}, 3)],
    ids=["events", "state"],
)
def test_the_same_plan_follows(topics, number):
    rig = daemon_on(topics)
    period = rig.step() if number == 1 else rig.step() and rig.next_period()
    assert (period.number, demand_of(period, "maps")) == (number, 2)
    assert period.plan.to_dict()["services"] == sample("plan.json")["services"]
    assert period.plan.profit == pytest.approx(sample("plan.json")["profit"])


def test_a_deployment_is_still_ours_and_up_to_date():
    template, owned = sample("deployments.json").values()
    facts = workloads.read_deployment(owned, "edgefare")
    assert facts[1:] == (("games", "west"), 7000, False)
    assert (
        manifests.template_digest(template) == owned["metadata"]["annotations"]["edgefare/template"]
    )
