"""Events as producers in other languages write them, and what the published schemas say of them."""

import base64
import codecs
import json
import random
from datetime import UTC, datetime
from pathlib import Path

import jsonschema
import pytest

from edgefare.daemon.wire import codec, events
from edgefare.daemon.wire.dead_letters import Rejected
from tests.daemon.rig import START, Rig

SCHEMAS = Path(__file__).parents[2] / "docs/schemas"
TIME = datetime.fromtimestamp(START, UTC)
BARE = {"service": "games", "access_point": "coast", "vcpu": 7.5}
PLAIN = {"version": 1, "time": TIME.isoformat(), **BARE}
MEANT = events.Demand(1, TIME, "games", "coast", 7.5)
ENVELOPE = {"specversion": "1.0", "id": "1", "source": "/app", "type": "com.example.demand"}
REGISTRY = b"\0\0\0\0\x07"


def text(fields):
    return json.dumps(fields).encode()


def without(name, **more):
    return {key: value for key, value in PLAIN.items() if key != name} | more


def fits(topic, fields):
    schema = json.loads((SCHEMAS / f"{topic}.json").read_text())
    return jsonschema.Draft7Validator(schema).is_valid(fields)


TAKEN = {
    "other fields": PLAIN | {"trace_id": "a", "type": "x", "service_id": 3, "meta": {"vcpus": 1}},
    "a timestamp beside the time": PLAIN | {"timestamp": 5, "region": "eu", "zone": "a"},
    "camelCase": without("access_point", accessPoint="coast"),
    "both spellings": PLAIN | {"accessPoint": "coast"},
    "epoch seconds": PLAIN | {"time": int(START)},
    "epoch seconds with a fraction": PLAIN | {"time": START},
    "epoch milliseconds": PLAIN | {"time": int(START * 1000)},
    "epoch time as text": PLAIN | {"time": str(int(START * 1000))},
    "nanoseconds and a zone": PLAIN | {"time": "2027-01-15T09:00:00.000000000+01:00"},
    "numbers as text": PLAIN | {"vcpu": "7.5", "version": "1"},
    "an exponent as text": PLAIN | {"vcpu": "75E-1"},
    "a version with a point": PLAIN | {"version": 1.0},
    "a CloudEvent": ENVELOPE | {"time": "2020-01-01T00:00:00Z", "data": PLAIN},
    "a CloudEvent's time": ENVELOPE | {"time": PLAIN["time"], "data": BARE},
    "a CloudEvent in base64": ENVELOPE | {"data_base64": base64.b64encode(text(PLAIN)).decode()},
    "a CloudEvent with text": ENVELOPE | {"data": json.dumps(PLAIN)},
}


@pytest.mark.parametrize("form", TAKEN)
@pytest.mark.parametrize("topic", ["demand", "provider.acme"])
def test_each_form_means_the_same_behind_each_prefix_and_fits_the_schema(topic, form):
    value = text(TAKEN[form])
    marked = [value.decode().encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")]
    for wrapped in (value, *marked, REGISTRY + value, REGISTRY + codecs.BOM_UTF8 + value):
        assert codec.decode(topic, wrapped) == MEANT
    assert fits(topic.partition(".")[0], TAKEN[form])


def test_a_binary_cloud_event_lends_its_time_and_type():
    headers = [("ce_specversion", b"1.0"), ("ce_time", PLAIN["time"].encode()), ("x", None)]
    assert codec.decode("demand", text(BARE), headers) == MEANT
    headers.append(("ce_type", b"com.example.cloud-price"))
    assert codec.decode("provider-prices", b'{"price": "2"}', headers) == events.CloudPrice(
        1, TIME, 2
    )


def test_names_and_labels_stay_text_while_keys_and_numbers_are_read():
    status = {"node": "007", "storageGB": "5", "labels": {"gpuCount": "2"}, "request_id": 1}
    status |= {"delayMs": {"oldTown": "1.5", "b": None}, "version": 1, "time": START}
    assert codec.decode("node-status", text(status)) == events.NodeStatus(
        1, TIME, "007", storage_gb=5, labels={"gpuCount": "2"}, delay_ms={"oldTown": 1.5, "b": None}
    )


TERMS = {"version": 1, "time": START, "kind": "service-terms", "service": "games"}
STATUS = {"version": 1, "time": START, "node": "west"}


@pytest.mark.parametrize(
    ("topic", "fields", "meant"),
    [
        ("demand", PLAIN | {"vcpus": 1}, "vcpu"),
        ("demand", without("access_point", accesPoint="coast"), "access_point"),
        ("demand", without("service", Service="games"), "service"),
        ("demand", ENVELOPE | {"data": without("vcpu", vpcu=1)}, "vcpu"),
        ("provider-prices", TERMS | {"budgte": 5}, "budget"),
        ("provider-prices", TERMS | {"max_delay": 5}, "max_delay_ms"),
        ("provider-prices", TERMS | {"max-delay-ms": 5}, "max_delay_ms"),
        ("provider-prices", {"version": 1, "time": START, "knid": "cloud-price"}, "kind"),
        ("node-status", STATUS | {"state": "down"}, "status"),
        ("node-status", STATUS | {"storage_mb": 5}, "storage_gb"),
    ],
)
def test_a_near_miss_is_rejected_with_what_was_meant(topic, fields, meant):
    with pytest.raises(Rejected, match=f"did you mean `{meant}`"):
        codec.decode(topic, text(fields))


@pytest.mark.parametrize(
    ("topic", "fields"),
    [
        *(
            ("demand", PLAIN | {"vcpu": v})
            for v in ("", "nan", "1,5", "1_0", "-1", "\u0667", None, True)
        ),
        ("demand", PLAIN | {"version": True}),
        ("demand", PLAIN | {"service": 5}),
        ("demand", without("version")),
        ("demand", without("access_point")),
        ("demand", ENVELOPE | {"data": None}),
        ("demand", [PLAIN]),
        ("provider-prices", TERMS | {"budget": "null"}),
        ("provider-prices", TERMS | {"kind": ["service-terms"]}),
        ("provider", TERMS | {"kind": "cloud-price", "price": 1}),
        ("control", {"version": 1, "time": START, "kind": "pause", "paused": "false"}),
    ],
)
def test_what_the_daemon_refuses_the_schema_refuses(topic, fields):
    with pytest.raises(Rejected):
        codec.decode(topic, text(fields))
    assert not fits(topic, fields)


def test_a_command_without_a_subject_has_a_key():
    assert codec.checked([events.ClearOverrides(1, TIME)])[0].key == "clear-overrides"


def test_two_spellings_that_disagree_are_rejected():
    with pytest.raises(Rejected, match="given twice"):
        codec.decode("demand", text(PLAIN | {"accessPoint": "city"}))


@pytest.mark.parametrize(
    ("value", "media_type", "said"),
    [
        (REGISTRY + b"\x02\x0agames\x0acoast", b"", "Avro or Protobuf behind Schema Registry"),
        (REGISTRY + b"{\x0agames", b"", "Avro or Protobuf behind Schema Registry"),
        (b"Obj\x01\x04\x14avro.codec", b"", "is Avro"),
        (b"\x08\x01\x12\x05games", b"", "such as Avro or Protobuf"),
        (b"\ngames", b"application/protobuf", "is Protobuf"),
        (
            text(ENVELOPE | {"datacontenttype": "avro/binary", "data_base64": "AgQ="}),
            b"",
            "is Avro",
        ),
        (REGISTRY + b'{"version": 1', b"", "truncated"),
    ],
)
def test_a_binary_format_is_named(value, media_type, said):
    with pytest.raises(Rejected, match=said):
        codec.decode("demand", value, [("content-type", media_type)])


@pytest.mark.parametrize(
    "time",
    [
        *("0001-01-01T00:00:00Z", "0001-01-01T00:00:00+14:00", "1601-01-01T00:00:00Z"),
        *("1970-01-01T01:00:00+01:00", 0, "0", -1, -62135596800, -62135596800000),
    ],
)
def test_an_unset_time_is_a_dead_letter(time):
    rig = Rig()
    rig.send_raw("demand", text(PLAIN | {"time": time}))
    rig.step()
    [letter] = rig.records("dead-letters")
    assert "`time` is unset" in letter["detail"]


def test_whatever_a_field_holds_the_event_is_taken_or_rejected():
    rng, outcomes = random.Random(3), set()
    odd = [
        None,
        True,
        "",
        "1e999",
        "9" * 70,
        10**30,
        -1e300,
        1e13,
        [],
        [[]],
        {},
        {"a": "1"},
        "\ud800",
    ]
    keys = [*PLAIN, *ENVELOPE, "kind", "data", "data_base64", "node", "delayMs", "", "_", "İ"]
    for _ in range(3000):
        fields = rng.choice([PLAIN, TERMS, STATUS, TAKEN["a CloudEvent's time"]])
        fields = fields | {rng.choice(keys): rng.choice(odd) for _ in range(rng.randint(1, 2))}
        try:
            topic = rng.choice(["demand", "node-status", "provider-prices", "provider.a"])
            outcomes.add(isinstance(codec.decode(topic, text(fields)), events.Event))
        except Rejected:
            outcomes.add(False)
    assert outcomes == {True, False}
