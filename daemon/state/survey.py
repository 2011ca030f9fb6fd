"""What can be used at one moment: the nodes, their machines, and what runs on them."""

from collections.abc import Mapping
from dataclasses import dataclass

from edgefare.daemon.ports import ClusterView, Machine
from edgefare.daemon.state import health
from edgefare.daemon.state.overlay import State

Sites = Mapping[str, tuple[Machine, ...]]


@dataclass(frozen=True)
class Survey:
    sites: Sites
    view: ClusterView
    usable: frozenset[str]
    """The nodes that plans may use."""
    serving: frozenset[str]
    """Those, and the drained and cordoned ones, whose pods serve until they have been replaced."""
    drained: frozenset[str]
    is_current: bool = True
    """False while the API server is away, and `sites` and `view` are the last that were seen."""

    def open_machines(self, node: str) -> list[Machine]:
        return [machine for machine in self.sites.get(node, ()) if _is_open(machine)]


def survey(state: State, sites: Sites, view: ClusterView, is_current: bool, now: float) -> Survey:
    """It notes failures and recoveries in the state."""
    up = {node for node, machines in sites.items() if any(map(_is_open, machines))}
    alive = {node for node, machines in sites.items() if any(m.ready for m in machines)}
    usable, drained = health.usable_nodes(state, up, now), state.drained()
    retiring = (alive - state.reported_down()) & (drained | (alive - up))
    serving = frozenset(usable | retiring)
    return Survey(sites, view, frozenset(usable), serving, frozenset(drained), is_current)


def _is_open(machine: Machine) -> bool:
    return machine.ready and not machine.cordoned
