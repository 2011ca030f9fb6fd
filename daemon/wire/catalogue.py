"""What the platform offers, as any provider may read it. It says nothing of any service."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Self

import msgspec
from msgspec import Struct

from edgefare.daemon.wire.records import Record
from edgefare.optimizer import Market


class CatalogueNode(Struct, frozen=True):
    name: str
    vcpu: float
    labels: dict[str, str]
    price_levels: tuple[float, ...]


class CatalogueAccessPoint(Struct, frozen=True):
    name: str
    delay_ms: dict[str, float]
    cloud_delay_ms: float


class Catalogue(Record, frozen=True):
    """The nodes with their price levels, and the access points with their delays."""

    period: int
    currency: str
    cloud_price: float
    quotas: bool
    nodes: tuple[CatalogueNode, ...]
    access_points: tuple[CatalogueAccessPoint, ...]

    @classmethod
    def of(cls, market: Market, currency: str, time: datetime, period: int) -> Self:
        nodes = tuple(
            CatalogueNode(node.name, node.vcpu, node.labels, market.levels(node))
            for node in market.nodes
        )
        points = tuple(
            CatalogueAccessPoint(point.name, point.delay_ms, market.cloud_delay(point))
            for point in market.access_points
        )
        return cls(1, time, period, currency, market.cloud.price, market.quotas, nodes, points)

    def market_for(self, service: Mapping[str, Any]) -> Market:
        """For `best_answer`. `service` is written as in a market file, and needs no demand."""
        # A service's own choice depends on neither the platform's costs nor its storage.
        unknown = {"storage_gb": 1e9, "fixed_cost": 0, "variable_cost": 0}
        return Market.from_dict(
            {
                "version": 1,
                "cloud": {"price": self.cloud_price},
                "quotas": self.quotas,
                "nodes": [msgspec.to_builtins(node) | unknown for node in self.nodes],
                "access_points": msgspec.to_builtins(self.access_points),
                "services": [{"demand": {}, "size_gb": 0, **service}],
            }
        )
