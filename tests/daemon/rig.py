"""The daemon on the stand-ins, with every port in the test's hands."""

import json
from datetime import UTC, datetime

from edgefare.adapters.host import FixedMarket
from edgefare.adapters.memory import MemoryBus, SimulatedCluster, VirtualClock
from edgefare.adapters.solver import InlineSolver
from edgefare.daemon.loop import Daemon, Ports
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import Market
from tests.daemon.markets import small_market
from tests.daemon.unruly import SlowSolver, UnrulyCluster

START = 1_800_000_000.0
TURNS = 8


class Election:
    def __init__(self, term):
        self.current = term

    def term(self):
        return self.current


class Rig:
    def __init__(self, market=None, **settings):
        self.clock = VirtualClock(START)
        self.bus, self.cluster = MemoryBus(self.clock), SimulatedCluster()
        self.source = FixedMarket(Market.from_dict(market or small_market()))
        self.solver, self.election = InlineSolver(), Election(1)
        self.settings = Settings.isolated(**settings)
        self.restart()

    def replica(self, election):
        ports = Ports(self.source, self.bus, self.cluster, self.solver, election, self.clock)
        return Daemon(self.settings, ports)

    def restart(self):
        self.daemon = self.replica(self.election)
        self.status = self.daemon.status

    def step(self, seconds=0):
        """Let time pass, and then turn the loop until it has nothing more to do at once."""
        self.clock.sleep(seconds)
        for _ in range(TURNS):
            self.daemon.step(wait=0)
        return self.status.period

    def next_period(self):
        before = self.status.period
        assert self.step(self.settings.period_seconds) is not before, self.status.hold_detail
        return self.status.period

    def send(self, topic, ago=0, **fields):
        self.clock.sleep(0.01)
        time = datetime.fromtimestamp(self.clock.now() - ago, UTC).isoformat()
        self.send_raw(topic, json.dumps({"version": 1, "time": time, **fields}).encode())

    def send_raw(self, topic, value):
        self.bus.writer().write([Outgoing(Topic(topic), "key", value)])

    def demand(self, vcpu, ago=0, service="games", point="coast"):
        self.send("demand", ago, service=service, access_point=point, vcpu=vcpu)

    def records(self, topic):
        return [json.loads(record.value) for record in self.bus.logs[topic]]

    def allocation(self, service):
        return [each for each in self.records("allocations") if each["service"] == service][-1]

    def sizes(self):
        return {pair: workload.millicores for pair, workload in self.cluster.workloads.items()}

    def reasons(self):
        return [notice.reason for notice in self.cluster.notices]


class UnrulyRig(Rig):
    """Here solves and pods take time, and `run` turns the loop as that time passes."""

    def __init__(self, market=None, **settings):
        super().__init__(market, **settings)
        self.cluster, self.solver = UnrulyCluster(self.clock), SlowSolver(self.clock)
        self.restart()

    def turn(self, seconds=0.25):
        self.clock.sleep(seconds)
        self.cluster.tick()
        self.solver.tick()
        self.daemon.step(wait=0)

    def run(self, seconds):
        for _ in range(round(seconds * 4)):
            self.turn()
        return self.status.period


def demand_of(period, service="games", point="coast"):
    return next(s for s in period.market.services if s.name == service).demand[point]
