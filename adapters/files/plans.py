"""Plans that `solve --json` wrote."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from edgefare.adapters.files.documents import parse_document
from edgefare.adapters.files.origins import located
from edgefare.adapters.files.text import read_text
from edgefare.optimizer.model.errors import Fault, InputError, unknown
from edgefare.optimizer.model.market import MAX_AMOUNT, Market
from edgefare.optimizer.model.plan import Allocation, Plan


def load_plan(path: str | Path) -> Plan:
    return _load(Path(path), Plan.from_dict)


def load_decision(path: Path, market: Market) -> Plan:
    """Only a plan's prices, placement, quotas and waivers, so a person can write one too.

    A service may be just the list of its nodes. One that is left out uses the cloud.
    """
    return _load(path, lambda data: _decision(data, market))


def _load(path: Path, build: Callable[[dict[str, Any]], Plan]) -> Plan:
    text = read_text(path)
    data = parse_document(text, path)
    if not isinstance(data, dict) or not data.keys() & {"status", "profit", "prices"}:
        raise InputError([Fault(str(path), "is not a plan; `edgefare solve --json` writes one")])
    try:
        return build(data)
    except InputError as error:
        raise InputError(located(error.faults, path, text, data, {})) from None


def _decision(data: dict[str, Any], market: Market) -> Plan:
    if isinstance(services := data.get("services"), dict):
        if misspelt := [*_unknown_keys(services)]:
            raise InputError(misspelt)
        absent: dict[str, Any] = {service.name: [] for service in market.services}
        services = {name: _share(own) for name, own in (absent | services).items()}
    blank = {"status": "feasible", "profit": 0.0, "transition_cost": 0.0}
    plan = Plan.from_dict(data | blank | ({"services": services} if "services" in data else {}))
    if faults := [*_decision_faults(plan, market)]:
        raise InputError(faults)
    return plan


def _unknown_keys(services: dict[str, Any]) -> Iterator[Fault]:
    known = Allocation.model_fields
    for name, written in services.items():
        for key in written.keys() - known.keys() if isinstance(written, dict) else ():
            yield Fault(f"services.{name}.{key}", unknown("key", key, known))


def _share(written: Any) -> Any:
    if isinstance(written, list) and all(isinstance(node, str) for node in written):
        written = {"vcpu": dict.fromkeys(written, 0.0)}
    if not isinstance(written, dict):
        return written
    nodes = {"vcpu": written["quota"]} if "quota" in written else {}
    return nodes | written | {"cloud_vcpu": 0.0, "routing": {}}


def _decision_faults(plan: Plan, market: Market) -> Iterator[Fault]:
    nodes, services = [node.name for node in market.nodes], [s.name for s in market.services]
    for node, price in plan.prices.items():
        if node not in nodes:
            yield Fault(f"prices.{node}", unknown("node", node, nodes))
        if not 0 <= price <= MAX_AMOUNT:
            yield Fault(f"prices.{node}", f"should be from 0 to {MAX_AMOUNT:,.0f}")
    for name, share in plan.services.items():
        place = f"services.{name}"
        if name not in services:
            yield Fault(place, unknown("service", name, services))
        for node in share.vcpu.keys() - plan.prices.keys():
            yield Fault(place, f"is on {node}, which has no price")
        if share.quota is not None and share.quota.keys() != share.vcpu.keys():
            yield Fault(f"{place}.quota", "should name the same nodes as vcpu")
        if min((share.quota or {}).values(), default=0) < 0:
            yield Fault(f"{place}.quota", "should not be negative")
