"""The market file with the events laid over it. Each field follows its own newest event."""

from typing import Any

from msgspec import UNSET

from edgefare.daemon.demand.window import add_to_window
from edgefare.daemon.settings import Settings
from edgefare.daemon.state.memory import Fact, Facts, Memory, Series
from edgefare.daemon.wire import events
from edgefare.daemon.wire.dead_letters import Rejected
from edgefare.daemon.wire.events import Event
from edgefare.optimizer import Market
from edgefare.optimizer.model.market_faults import MAX_ROUTES, MAX_SIZES

# A service that left is remembered, so that a late copy of its joining does not bring it back.
MAX_DEPARTED = 1000
TERMS = ("delay_penalty", "budget", "max_delay_ms")
JOINING_TERMS = (*TERMS, "size_gb", "max_access_delay_ms", "requires")


def overlaid(facts: Facts | None, name: str, in_file: Any = None) -> Any:
    """A field's value: the newest event's, unless the file has been edited there since."""
    fact = facts.get(name) if facts else None
    return fact.value if fact and fact.replaces == in_file else in_file


class State:
    def __init__(self, file: Market, memory: Memory, settings: Settings) -> None:
        self.memory = memory
        self.settings = settings
        self.use(file)

    def use(self, file: Market) -> None:
        """Take a new market file."""
        self.file = file
        self.nodes = {node.name: node for node in file.nodes}
        self.points = {point.name: point for point in file.access_points}
        self.listed = {service.name: service for service in file.services}
        known = dict.fromkeys([*self.listed, *self.memory.services])
        self.services = {name: None for name in known if self._is_member(name)}
        """The services now in the market, in a steady order."""

    @property
    def paused(self) -> bool:
        return bool(overlaid(self.memory.platform, "paused"))

    def drained(self) -> set[str]:
        return {name for name in self.nodes if overlaid(self.memory.nodes.get(name), "drained")}

    def reported_down(self) -> set[str]:
        nodes = self.memory.nodes
        return {name for name in self.nodes if overlaid(nodes.get(name), "status") == "down"}

    def apply(self, event: Event, arrived: float) -> bool:
        """Return whether the event was news, as against late or repeated; or raise `Rejected`."""
        time = event.time.timestamp()
        if time > arrived + self.settings.max_clock_skew_seconds:
            raise Rejected("future", f"its time is {time - arrived:,.0f} s ahead of its arrival")
        if isinstance(event, events.Demand):
            return self._apply_demand(event, time, arrived)
        news = False
        for facts, name, value, in_file in self._fields(event):
            held = facts.get(name)
            repeated = held and (held.time, held.value) == (time, value)
            if value is not UNSET and not repeated and not (held and held.outdates(time, arrived)):
                facts[name] = Fact(time, arrived, value, in_file)
                news = True
        if isinstance(event, events.ServiceJoin | events.ServiceLeave):
            self._update_membership(event.service)
        if news and isinstance(event, events.ControlEvent):
            self.memory.requests += 1
        return news

    def _apply_demand(self, event: events.Demand, time: float, arrived: float) -> bool:
        if event.service not in self.services:
            raise _unknown("service", event.service)
        if event.access_point not in self.points:
            raise _unknown("access point", event.access_point)
        by_point = self.memory.demand.setdefault(event.service, {})
        series = by_point.get(event.access_point)
        if series is None:
            series = by_point[event.access_point] = Series(time, arrived, event.vcpu)
        elif series.outdates(time, arrived) or (series.time == time and series.vcpu == event.vcpu):
            return False
        series.time, series.arrived, series.vcpu = time, arrived, event.vcpu
        if self.settings.demand_estimate != "last":
            add_to_window(series, self.settings.demand_window_seconds)
        return True

    def _fields(self, event: Event) -> list[tuple[Facts, str, Any, Any]]:
        """What the event sets: where, which field, to what, and what the file has there."""
        memory = self.memory
        match event:
            case events.NodeStatus():
                return self._node_fields(event)
            case events.CloudPrice():
                return [(memory.platform, "cloud_price", event.price, self.file.cloud.price)]
            case events.NodeRent():
                facts = self._node_facts(event.node)
                return [(facts, "fixed_cost", event.rent, self.nodes[event.node].fixed_cost)]
            case events.ServiceTerms():
                self._require_service(event.service)
                return self._service_fields(event, TERMS)
            case events.ServiceJoin():
                self._require_room_for(event.service)
                return [*self._service_fields(event, JOINING_TERMS), self._member(event, True)]
            case events.ServiceLeave():
                if event.service not in memory.services:
                    self._require_service(event.service)
                return [self._member(event, False)]
            case events.Pause():
                return [(memory.platform, "paused", event.paused, None)]
            case events.Drain():
                return [(self._node_facts(event.node), "drained", event.drained, None)]
            case events.PinPrice():
                facts = self._node_facts(event.node)
                return [(facts, "pinned_price", self._level(event), None)]
            case events.PinPlacement():
                self._require_service(event.service)
                self._node_facts(event.node)
                pins = memory.placement_pins.setdefault(event.service, {})
                return [(pins, event.node, event.placed, None)]
        return [(memory.platform, "replan", True, None)]

    def _node_fields(self, event: events.NodeStatus) -> list[tuple[Facts, str, Any, Any]]:
        facts = self._node_facts(event.node)
        fields = [
            (facts, name, getattr(event, name), getattr(self.nodes[event.node], name, None))
            for name in ("status", "vcpu", "storage_gb", "labels")
        ]
        delays = self.memory.delays.setdefault(event.node, {})
        for name, delay in (event.delay_ms or {}).items():
            if name not in self.points:
                raise _unknown("access point", name)
            fields.append((delays, name, delay, self.points[name].delay_ms.get(event.node)))
        return fields

    def _service_fields(
        self, event: events.ServiceTerms | events.ServiceJoin, names: tuple[str, ...]
    ) -> list[tuple[Facts, str, Any, Any]]:
        facts = self.memory.services.setdefault(event.service, {})
        listed = self.listed.get(event.service)
        return [(facts, name, getattr(event, name), getattr(listed, name, None)) for name in names]

    def _member(
        self, event: events.ServiceJoin | events.ServiceLeave, member: bool
    ) -> tuple[Facts, str, Any, Any]:
        facts = self.memory.services.setdefault(event.service, {})
        return facts, "member", member, event.service in self.listed

    def _is_member(self, name: str) -> bool:
        return bool(overlaid(self.memory.services.get(name), "member", name in self.listed))

    def _update_membership(self, name: str) -> None:
        if self._is_member(name):
            self.services[name] = None
            return
        memory = self.memory
        self.services.pop(name, None)
        for by_service in (memory.demand, memory.placement_pins, memory.backoffs):
            by_service.pop(name, None)
        if len(memory.services) > len(self.services) + len(self.listed) + MAX_DEPARTED:
            gone = (n for n in memory.services if n not in self.services and n not in self.listed)
            del memory.services[next(gone)]

    def _node_facts(self, name: str) -> Facts:
        if name not in self.nodes:
            raise _unknown("node", name)
        return self.memory.nodes.setdefault(name, {})

    def _require_service(self, name: str) -> None:
        if name not in self.services:
            raise _unknown("service", name)

    def _require_room_for(self, name: str) -> None:
        most = min(
            len(self.listed) + self.settings.max_joined_services,
            MAX_SIZES["services"],
            MAX_ROUTES // max(1, len(self.nodes) * len(self.points)),
        )
        if name not in self.services and len(self.services) >= most:
            raise Rejected("limit", f"the market is full, at {most} services")

    def _level(self, event: events.PinPrice) -> float | None:
        levels = self.file.levels(self.nodes[event.node])
        if event.price is not None and event.price not in levels:
            listed = ", ".join(map(str, levels))
            raise Rejected("invalid", f"{event.price} is not a level of {event.node}: {listed}")
        return event.price


def _unknown(kind: str, name: str) -> Rejected:
    # No suggestion of a close name: a flood of new names must stay cheap to refuse.
    return Rejected("unknown-name", f"unknown {kind} {name!r}")
