"""A period: its input, its plan, and the records that tell the world."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from functools import cached_property
from typing import Self

import msgspec

from edgefare.daemon.ports import Job
from edgefare.daemon.wire.bus import Outgoing
from edgefare.daemon.wire.parts import split
from edgefare.daemon.wire.records import PeriodRecord, Price, RecordedPins, ServiceAllocation
from edgefare.daemon.wire.topics import Topic
from edgefare.optimizer import InputError, Market, Pins, Plan
from edgefare.optimizer.analysis.accounts import Accounts, accounts
from edgefare.optimizer.model.plan import Allocation


class Cause(StrEnum):
    """Why a plan is made."""

    SCHEDULE = "schedule"
    NODE_LOST = "node-lost"
    POD_FAILED = "pod-failed"
    OPERATOR = "operator"


def read_record(document: bytes) -> PeriodRecord:
    try:
        return msgspec.json.decode(document, type=PeriodRecord)
    except (ValueError, RecursionError) as error:
        raise InputError(f"a recorded period cannot be read: {error}") from None


@dataclass(frozen=True)
class Period:
    number: int
    time: datetime
    cause: str
    job: Job
    plan: Plan

    @property
    def market(self) -> Market:
        return self.job.market

    @cached_property
    def accounts(self) -> Accounts:
        return accounts(self.market, self.plan)

    @cached_property
    def document(self) -> bytes:
        job = self.job
        record = PeriodRecord(
            version=1,
            time=self.time,
            period=self.number,
            cause=self.cause,
            market=job.market.to_dict(),
            plan=self.plan.to_dict(),
            previous=job.previous.to_dict() if job.previous else None,
            pins=RecordedPins(
                dict(job.pins.prices), sorted(job.pins.placed), sorted(job.pins.barred)
            ),
            scheme=job.scheme,
            method=job.method,
            solver=job.solver,
            time_limit=job.time_limit,
            period_hours=job.period_hours,
        )
        return msgspec.json.encode(record)

    @classmethod
    def from_document(cls, document: bytes) -> Self:
        record = read_record(document)
        pins = record.pins
        job = Job(
            market=Market.from_dict(record.market),
            scheme=record.scheme,
            method=record.method,
            solver=record.solver,
            time_limit=record.time_limit,
            period_hours=record.period_hours,
            previous=Plan.from_dict(record.previous) if record.previous else None,
            pins=Pins(pins.prices, frozenset(pins.placed), frozenset(pins.barred)),
        )
        return cls(record.period, record.time, record.cause, job, Plan.from_dict(record.plan))

    def records(self, nodes: list[str]) -> list[Outgoing]:
        """The audit record, a price for each of `nodes`, and each service's allocation.

        Nodes and services that have left since the last plan are closed with an empty record.
        """
        before = self.job.previous
        services = [*self.plan.services, *(before.services if before else ())]
        nodes = [*nodes, *self.plan.prices, *(before.prices if before else ())]
        demand = {service.name: service.demand for service in self.market.services}
        return [
            *split(Topic.PLANS, str(self.number), self.document, self.time),
            *(self._price(node) for node in dict.fromkeys(nodes)),
            *(self._allocation(name, demand.get(name, {})) for name in dict.fromkeys(services)),
        ]

    def _price(self, node: str) -> Outgoing:
        price = self.plan.prices.get(node)
        due = self.time + timedelta(hours=self.job.period_hours)
        record = Price(1, self.time, self.number, due, node, price is not None, price)
        return Outgoing(Topic.PRICES, node, msgspec.json.encode(record))

    def _allocation(self, service: str, demand: dict[str, float]) -> Outgoing:
        share = self.plan.services.get(service) or Allocation(vcpu={}, cloud_vcpu=0)
        account = self.accounts.services.get(service)
        record = ServiceAllocation(
            version=1,
            time=self.time,
            period=self.number,
            service=service,
            vcpu=share.vcpu,
            prices={node: self.plan.prices[node] for node in share.vcpu},
            cloud_vcpu=share.cloud_vcpu,
            cloud_price=self.market.cloud.price,
            demand=demand,
            routing=share.routing,
            bill=account.bill if account else 0.0,
            waived=share.waived,
            unreachable=share.unreachable,
        )
        return Outgoing(Topic.ALLOCATIONS, service, msgspec.json.encode(record))
