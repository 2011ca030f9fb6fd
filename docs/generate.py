"""Writes the references that are made from the code: `python docs/generate.py`.

A test fails while one of them is out of date.
"""

import json
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import yaml

from edgefare.adapters.kafka.admin import CONFIGS
from edgefare.adapters.kafka.checks import needed_operations
from edgefare.adapters.prometheus.daemon import daemon_metrics
from edgefare.adapters.prometheus.market import market_metrics
from edgefare.adapters.prometheus.metric import Metric
from edgefare.cli.demo_day import demo_market
from edgefare.cli.simulation import Simulation
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire import events, records
from edgefare.daemon.wire.dead_letters import DeadLetter
from edgefare.daemon.wire.topics import INPUTS, Topic

DOCS = Path(__file__).parent
# Each topic's key, and what its values can be. The state is the daemon's own affair.
TOPICS: dict[Topic, tuple[str, tuple[Any, ...]]] = {
    Topic.DEMAND: ("service/access point", (events.Demand,)),
    Topic.NODE_STATUS: ("node", (events.NodeStatus,)),
    Topic.PROVIDER_PRICES: ("service, node or cloud", events.ProviderEvent.__args__),
    Topic.CONTROL: ("kind/subject", events.ControlEvent.__args__),
    Topic.PRICES: ("node", (records.Price,)),
    Topic.ALLOCATIONS: ("service", (records.ServiceAllocation,)),
    Topic.PLANS: ("period, or period/part", (records.PeriodRecord, records.Part)),
    Topic.DEAD_LETTERS: ("topic/partition/offset", (DeadLetter,)),
}
# The chart sets these from values of its own.
CHART_OWNS = re.compile(
    r"version|name|namespace|market_file|kubeconfig|topic_prefix|kafka_(?!time).*"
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
    for topic in Topic:
        key = TOPICS[topic][0] if topic in TOPICS else "memory or period"
        name = f"[`{topic}`](schemas/{topic}.json)" if topic in TOPICS else code([topic])
        configs = code(f"{name}={value}" for name, value in CONFIGS[topic].items())
        yield name, key, " and ".join(sorted(needed_operations(topic))).capitalize(), configs


def value_rows() -> Iterator[tuple[str, ...]]:
    for topic, (_, kinds) in TOPICS.items():
        for kind in kinds:
            fields = msgspec.structs.fields(kind)[2:]
            names = code(field.name + "?" * (not field.required) for field in fields)
            tag = kind.__struct_config__.tag
            yield code([topic]), code([tag] if tag else []), names, kind.__doc__


def schema(topic: Topic) -> dict[str, Any]:
    kinds, parts = msgspec.json.schema_components(TOPICS[topic][1], ref_template="{name}")
    options = [parts.pop(kind["$ref"]) for kind in kinds]
    text = json.dumps(options[0] if len(options) == 1 else {"oneOf": options})
    for name, part in parts.items():
        text = text.replace(json.dumps({"$ref": name}), json.dumps(part))
    return {"$schema": "http://json-schema.org/draft-07/schema#", **json.loads(text)}


def asyncapi() -> dict[str, Any]:
    def channel(topic: Topic) -> dict[str, Any]:
        key = {"type": "string", "description": TOPICS[topic][0]}
        message = {
            "payload": {"$ref": f"./schemas/{topic}.json"},
            "bindings": {"kafka": {"key": key}},
        }
        prefix = {"description": "The setting topic_prefix.", "default": "edgefare"}
        return {
            "address": f"{{prefix}}.{topic}",
            "parameters": {"prefix": prefix},
            "messages": {str(topic): message},
        }

    def operation(topic: Topic) -> dict[str, Any]:
        action = "receive" if topic in INPUTS else "send"
        return {"action": action, "channel": {"$ref": f"#/channels/{topic}"}}

    about = "The daemon's topics. Read with isolation.level=read_committed to see whole periods."
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Edgefare", "version": "1", "description": about},
        "defaultContentType": "application/json",
        "channels": {str(topic): channel(topic) for topic in TOPICS},
        "operations": {str(topic): operation(topic) for topic in TOPICS},
    }


def values_schema(path: Path) -> dict[str, Any]:
    values = json.loads(path.read_text())
    values["properties"]["settings"]["properties"] = {
        name: {key: value for key, value in field.items() if key not in ("title", "default")}
        for name, field in Settings.model_json_schema()["properties"].items()
        if not CHART_OWNS.fullmatch(name)
    }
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
    period, status = simulation.period_after(now, []), simulation.daemon.status
    pages = {
        "settings.md": [table("Setting, Default, Meaning", setting_rows())],
        "metrics.md": [
            metric_table(market_metrics(period)),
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
