"""The keys by which a market file points at other files."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from edgefare.optimizer.model.market import Amount, Part, Positive


class Source(Part):
    """A file, relative to the market's. The other keys settle what the file leaves ambiguous."""

    file: Annotated[str, Field(min_length=1)]
    encoding: str | None = None
    """A code page, such as cp1250, for a file that is not Unicode."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    day_first: bool | None = None
    """Whether 01/02/2026 is in February."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class Network(Part):
    """Where delays come from: a map, positions, a map with positions, or a measured matrix."""

    map: Source | None = None
    """GraphML, GML or an edge list. Delays are shortest paths."""
    positions: tuple[Source, ...] = ()
    """Tables of latitude and longitude. Without a map, delays follow straight lines."""
    matrix: Source | None = None
    """Measured delays in ms, a row for each access point's site. Used as it is."""
    delay_attribute: str | None = None
    """The links' attribute or column that holds their delay in ms, if not delay or latency."""
    ms_per_km: Positive = 0.005
    """Turns distance into delay. The default is light in fibre, one way."""
    default_link_ms: Amount | None = None
    """For links that have no delay, no length and no position at one end."""
    access_delay_ms: Amount = 0.0
    """Added to every delay between an access point and a node."""

    @model_validator(mode="before")
    @classmethod
    def _one_table_or_many(cls, value: Any) -> Any:
        if isinstance(value, dict) and isinstance(value.get("positions"), str | dict):
            return value | {"positions": [value["positions"]]}
        return value

    @model_validator(mode="after")
    def _one_kind(self) -> "Network":
        if self.map and self.matrix:
            raise ValueError("give a map or a matrix, not both")
        if not (self.map or self.matrix or self.positions):
            raise ValueError("needs one of map, positions and matrix")
        return self


class Pointers(Part):
    """All that a market file points at."""

    network: Network | None = None
    nodes: Source | None = None
    access_points: Source | None = None
    services: Source | None = None
    demand: Source | None = None
