import pytest

from edgefare.adapters.memory import MemoryBus, VirtualClock
from tests.adapters.bus_contract import TroubledBusContract


class TestMemoryBus(TroubledBusContract):
    @pytest.fixture
    def bus(self):
        return MemoryBus(VirtualClock(1.0))

    @pytest.fixture
    def keeper(self, bus):
        return bus
