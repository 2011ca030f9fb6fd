"""A daemon that bills, with providers on their own topics."""

from datetime import UTC, datetime
from unittest.mock import patch

import msgspec

from edgefare.cli.billing import LedgerSource, summed
from edgefare.client.bill import check_bill
from edgefare.daemon.leader import scheduler
from edgefare.daemon.wire import codec
from edgefare.daemon.wire.events import Demand, MeasuredUse
from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.daemon.wire.usage import Usage
from tests.daemon.rig import START, Rig
from tests.daemon.test_providers import divided_market

PROVIDERS = {"video": "acme", "games": "bolt"}
# The daemon runs no query itself, but takes this service's demand to be the operator's own.
QUERIED = {"prometheus_url": "http://127.0.0.1:1", "prometheus_queries": {"games": {"query": "q"}}}


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


class LedgerRig(Rig):
    """Games buys 6 vCPU on west, at 0.04."""

    def __init__(self, market=None, **settings):
        usual = {"billing": True, "max_stale_share": 1, "period_seconds": 10**7}
        super().__init__(market or divided_market(), **usual | settings)
        # The ledger's tests count from a first plan at the start, also for a queried service.
        with patch.object(scheduler, "FIRST_READING_SECONDS", 0):
            self.step()

    def change(self, **settings):
        self.settings = self.settings.model_copy(update=settings)
        self.restart()

    def declare(self, vcpu, ago=0, service="games", point="coast"):
        self._tell(Demand(1, self._time(ago), service, point, vcpu))

    def measure(self, vcpu, ago=0, service="games", node="west"):
        self._tell(MeasuredUse(1, self._time(ago), service, node, vcpu))

    def keep(self, tell, vcpu, minutes):
        for _ in range(minutes):
            tell(vcpu)
            self.daemon.step(wait=0)
            self.step(60)

    def decoded(self, topic, kind):
        return [msgspec.json.decode(record.value, type=kind) for record in self.bus.logs[topic]]

    def summed(self, start, end, topic="usage", archive=None, by_period=False):
        source = LedgerSource(lambda: self.bus.reader([topic]), topic, topic, archive)
        return summed(source, at(start), at(end), by_period=by_period)

    def statement(self, start=0, end=10**6, service="games"):
        return next(s for s in self.summed(start, end).statements if s.service == service)

    def hours(self, start=0, end=10**6):
        """The vCPU-hours of games, by basis."""
        found = {}
        for line in self.statement(start, end).lines:
            found[line.basis] = found.get(line.basis, 0) + float(line.vcpu_hours)
        return {basis: round(hours, 6) for basis, hours in found.items() if round(hours, 6)}

    def gaps(self):
        return [(gap.cause, float(gap.seconds)) for gap in self.statement().gaps]

    def checked(self, service="games"):
        """As its provider would, from its own topics."""
        provider = PROVIDERS[service]
        logs = self.bus.logs
        readings = [
            (codec.decode("provider", r.value), r.arrived) for r in logs[f"provider.{provider}"]
        ]
        readings += [
            (use, use.time.timestamp())
            for use in self.decoded(f"measured-use.{provider}", MeasuredUse)
        ]
        told = self.decoded(f"allocations.{provider}", ServiceAllocation)
        return check_bill(self.decoded(f"usage.{provider}", Usage), readings, told)

    def _time(self, ago):
        return datetime.fromtimestamp(self.clock.now() - ago, UTC)

    def _tell(self, event):
        self.bus.writer().write([codec.encode(event, PROVIDERS[event.service])])
