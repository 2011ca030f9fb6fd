"""Writes the references that are made from the code: `python docs/generate.py`.

A test fails while one of them is out of date.
"""

import json
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import msgspec
import yaml

from edgefare.adapters.kafka.acls import needed_operations
from edgefare.adapters.kafka.admin import CONFIGS
from edgefare.adapters.prometheus.daemon import daemon_metrics
from edgefare.adapters.prometheus.market import market_metrics
from edgefare.adapters.prometheus.metric import Metric
from edgefare.adapters.prometheus.outcome import outcome_metrics
from edgefare.cli.demo_day import demo_market
from edgefare.daemon.settings import DemandQuery, Settings
from edgefare.daemon.wire import events, records
from edgefare.daemon.wire.codec import SERVICE_EVENTS
from edgefare.daemon.wire.dead_letters import DeadLetter
from edgefare.daemon.wire.lenient import NUMBER
from edgefare.daemon.wire.spelling import camel_case
from edgefare.daemon.wire.topics import (
    MEASURED_USE,
    PROVIDER,
    SHARED,
    USAGE,
    ProviderTopics,
    Topic,
    all_topics,
    family,
    is_input,
    provider_of,
)
from edgefare.daemon.wire.usage import Usage
from edgefare.research.backtest.simulation import Simulation

DOCS = Path(__file__).parent
# Each topic's key, and what its values can be. The state is the daemon's own affair.
TOPICS: dict[str, tuple[str, tuple[Any, ...]]] = {
    Topic.DEMAND: ("service/access point", (events.Demand,)),
    Topic.NODE_STATUS: ("node", (events.NodeStatus,)),
    Topic.PROVIDER_PRICES: ("service, node or cloud", events.ProviderEvent.__args__),
    Topic.CONTROL: ("kind/subject", events.ControlEvent.__args__),
    PROVIDER: ("service", SERVICE_EVENTS),
    MEASURED_USE: ("service/node", (events.MeasuredUse,)),
    Topic.PRICES: ("node", (records.Price,)),
    Topic.ALLOCATIONS: ("service, or service/part-N", (records.ServiceAllocation, records.Part)),
    Topic.PLANS: ("period, or period/part", (records.PeriodRecord, records.Part)),
    USAGE: ("service/start/booked/sequence", (Usage,)),
    Topic.DEAD_LETTERS: ("topic/partition/offset", (DeadLetter,)),
}
BEYOND_SCHEMA = (
    "Other fields are passed over. A schema cannot say what else makes a dead letter: a near miss "
    "of a known key, a time before 1971, and a number as text that is out of its range."
)
# The chart sets these from values of its own.
CHART_OWNS = re.compile(
    r"version|name|namespace|market_file|kubeconfig|topic_prefix|kafka_(?!time|oauth).*"
)


def table(headings: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [headings.split(", "), ["---"] * len(headings.split(", ")), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def code(names: Iterable[Any]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def setting_rows() -> Iterator[tuple[str, str, str]]:
    for name, field in Settings.model_json_schema()["properties"].items():
        default, choices = field["default"], field.get("anyOf", [field])[0].get("enum")
        shown = "" if default is None else code([json.dumps(default).strip('"')])
        yield code([name]), shown, field["description"] + (f" {code(choices)}" if choices else "")


def metric_table(metrics: Iterable[Metric]) -> str:
    rows = ((f"`edgefare_{metric.name}`", code(metric.labels), metric.help) for metric in metrics)
    return table("Metric, Labels, Meaning", rows)


def topic_rows() -> Iterator[tuple[str, ...]]:
    for topic in all_topics(["NAME"], billing=True):
        kind = family(topic)
        key = (
            TOPICS[kind][0]
            if kind in TOPICS
            else "memory and its parts, histories, period or lease"
        )
        name = f"[`{topic}`](schemas/{kind}.json)" if kind in TOPICS else code([topic])
        configs = code(f"{name}={value}" for name, value in CONFIGS[kind].items())
        yield (
            name,
            key,
            " and ".join(sorted(needed_operations(topic, Settings.isolated()))).capitalize(),
            configs,
        )


def value_rows() -> Iterator[tuple[str, ...]]:
    for topic, (_, kinds) in TOPICS.items():
        for kind in kinds if topic != PROVIDER else ():
            fields = msgspec.structs.fields(kind)[2:]
            names = code(field.name + "?" * (not field.required) for field in fields)
            tag = kind.__struct_config__.tag
            yield code([topic]), code([tag] if tag else []), names, kind.__doc__


def schema(topic: str) -> dict[str, Any]:
    kinds, parts = msgspec.json.schema_components(TOPICS[topic][1], ref_template="{name}")
    options = [parts.pop(kind["$ref"]) for kind in kinds]
    found = accepted(options) if is_input(topic) else one_of(options)
    text = json.dumps(found)
    for name, part in parts.items():
        text = text.replace(json.dumps({"$ref": name}), json.dumps(part))
    return {"$schema": "http://json-schema.org/draft-07/schema#", **json.loads(text)}


def one_of(options: list[dict[str, Any]]) -> dict[str, Any]:
    return options[0] if len(options) == 1 else {"oneOf": options}


def accepted(events: list[dict[str, Any]]) -> dict[str, Any]:
    """The plain form of each event, widened to all that the daemon takes."""
    tagged = len(events) > 1
    forms = {event["title"]: widened(event, tagged) for event in events}

    def form(title: str, *required: str) -> dict[str, Any]:
        return {"allOf": [{"$ref": f"#/definitions/{title}"}], "required": list(required)}

    plain = [form(t, "version", "time", *["kind"] * (tagged and t != "Demand")) for t in forms]
    data = {"anyOf": [*map(form, forms), {"type": "string", "description": "The same, as JSON."}]}
    cloud_event = {
        "title": "CloudEvent",
        "description": "Its `time` and the end of its `type` stand in for `time` and `kind`.",
        "type": "object",
        "properties": {"data": data, "data_base64": {"type": "string"}},
        "required": ["specversion"],
        "anyOf": [{"required": ["data"]}, {"required": ["data_base64"]}],
    }
    return {"description": BEYOND_SCHEMA, "anyOf": [*plain, cloud_event], "definitions": forms}


def widened(event: dict[str, Any], tagged: bool) -> dict[str, Any]:
    own = {name: with_text(field) for name, field in event["properties"].items()}
    epoch = {"type": "number", "minimum": 0, "description": "Epoch seconds or milliseconds."}
    own["version"] = {"enum": [1, "1"]}
    own["time"] = {"anyOf": [{"type": "string", "format": "date-time"}, *with_text(epoch)["anyOf"]]}
    if tagged:
        own.setdefault("kind", {"enum": ["demand"]})
    required = [name for name in event["required"] if name not in ("version", "time", "kind")]
    twofold = [name for name in required if "_" in name]
    place = f"#/definitions/{event['title']}/properties"
    either = [{"anyOf": [{"required": [n]}, {"required": [camel_case(n)]}]} for n in twofold]
    return {
        **{key: event[key] for key in ("title", "description", "type")},
        "properties": own | {camel_case(n): {"$ref": f"{place}/{n}"} for n in own if "_" in n},
        "required": [name for name in required if name not in twofold],
        **({"allOf": either} if either else {}),
    }


def with_text(field: Any) -> Any:
    """Wherever the field has a number, it may have that number as text."""
    if isinstance(field, list):
        return [with_text(each) for each in field]
    if not isinstance(field, dict):
        return field
    if field.get("type") == "number":
        unsigned = NUMBER.replace("[-+]?", "[+]?", 1)
        return {"anyOf": [field, {"type": "string", "pattern": f"^{unsigned}$"}]}
    return {key: with_text(value) for key, value in field.items()}


def asyncapi() -> dict[str, Any]:
    def channel(topic: str) -> dict[str, Any]:
        kind = family(topic)
        bindings = {"kafka": {"key": {"type": "string", "description": TOPICS[kind][0]}}}
        messages = {kind: {"payload": {"$ref": f"./schemas/{kind}.json"}, "bindings": bindings}}
        if is_input(topic):
            forms = schema(kind)["definitions"]
            names = "ce_specversion", "ce_type", "ce_time"
            messages[f"{kind}-binary-cloudevent"] = {
                "headers": {
                    "type": "object",
                    "properties": {name: {"type": "string"} for name in names},
                    "required": ["ce_specversion"],
                },
                "payload": {
                    "anyOf": [{"$ref": f"./schemas/{kind}.json#/definitions/{f}"} for f in forms]
                },
            }
        parameters = {"prefix": {"description": "The setting topic_prefix.", "default": "edgefare"}}
        if provider_of(topic):
            parameters["provider"] = {"description": "A service's `provider` in the market file."}
        return {"address": f"{{prefix}}.{topic}", "parameters": parameters, "messages": messages}

    channels = {str(topic): str(topic) for topic in TOPICS if topic in SHARED}
    own = ("provider", "provider-allocations", "provider-dead-letters")
    channels |= dict(zip(own, ProviderTopics.of("{provider}"), strict=True))
    channels |= {USAGE: USAGE, "provider-usage": f"{USAGE}.{{provider}}"}
    channels |= {
        MEASURED_USE: MEASURED_USE,
        "provider-measured-use": f"{MEASURED_USE}.{{provider}}",
    }

    def operation(name: str) -> dict[str, Any]:
        action = "receive" if is_input(channels[name]) else "send"
        return {"action": action, "channel": {"$ref": f"#/channels/{name}"}}

    about = (
        "The daemon's topics. Read with isolation.level=read_committed to see whole periods. "
        "An event's JSON may follow a byte order mark, or Schema Registry's five-byte prefix."
    )
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Edgefare", "version": "1", "description": about},
        "defaultContentType": "application/json",
        "channels": {name: channel(topic) for name, topic in channels.items()},
        "operations": {name: operation(name) for name in channels},
    }


def values_schema(path: Path) -> dict[str, Any]:
    values = json.loads(path.read_text())
    values["properties"]["settings"]["properties"] = {
        name: {key: value for key, value in field.items() if key not in ("title", "default")}
        for name, field in Settings.model_json_schema()["properties"].items()
        if not CHART_OWNS.fullmatch(name)
    }
    queries = values["properties"]["settings"]["properties"]["prometheus_queries"]
    queries["additionalProperties"] = DemandQuery.model_json_schema()
    return values


def filled(path: Path, *tables: str) -> str:
    """The page, with each table that follows the mark replaced."""
    queue = iter(tables)
    return re.sub(
        r"(<!-- generated -->\n)(\|.*\n)*", lambda m: m[1] + next(queue), path.read_text()
    )


def references() -> dict[Path, str]:
    now = datetime.now(UTC)
    simulation = Simulation(demo_market(), Settings.isolated(), now)
    simulation.period_after(now, [])
    later = now + timedelta(minutes=5)
    period, status = simulation.period_after(later, []), simulation.daemon.status
    pages = {
        "settings.md": [table("Setting, Default, Meaning", setting_rows())],
        "metrics.md": [
            metric_table([*market_metrics(period), *outcome_metrics(status)]),
            metric_table(daemon_metrics(status, 1)),
        ],
        "topics.md": [
            table("Topic, Key, The daemon's ACL, Created with", topic_rows()),
            table("Topic, `kind`, Fields, Meaning", value_rows()),
        ],
    }
    values = DOCS.parent / "helm/edgefare/values.schema.json"
    schemas = {DOCS / f"schemas/{topic}.json": schema(topic) for topic in TOPICS}
    schemas[values] = values_schema(values)
    return {
        **{DOCS / name: filled(DOCS / name, *tables) for name, tables in pages.items()},
        **{path: json.dumps(content, indent=2) + "\n" for path, content in schemas.items()},
        DOCS / "asyncapi.yaml": yaml.safe_dump(asyncapi(), sort_keys=False, width=100),
    }


if __name__ == "__main__":
    for path, text in references().items():
        path.write_text(text)
