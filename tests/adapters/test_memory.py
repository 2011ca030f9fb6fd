import pytest

from edgefare.adapters.memory import MemoryBus, SimulatedCluster, VirtualClock
from tests.adapters.contracts import BusContract, ClusterContract


class TestMemoryBus(BusContract):
    @pytest.fixture
    def bus(self):
        return MemoryBus(VirtualClock(1.0))


class TestSimulatedCluster(ClusterContract):
    @pytest.fixture
    def pair(self):
        return "video", "west"

    @pytest.fixture
    def cluster(self):
        cluster = SimulatedCluster()
        cluster.free["west"] = 32_000
        return cluster
