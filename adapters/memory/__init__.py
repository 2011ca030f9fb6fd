"""In-process stand-ins for the bus, the cluster and the clock: for the demo, replays and tests."""

from edgefare.adapters.memory.bus import MemoryBus
from edgefare.adapters.memory.clock import VirtualClock
from edgefare.adapters.memory.cluster import SimulatedCluster

__all__ = ["MemoryBus", "SimulatedCluster", "VirtualClock"]
