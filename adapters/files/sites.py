"""The named places of a network, and tables of their positions."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from edgefare.adapters.files.sources import Source
from edgefare.adapters.files.tables import Sheet
from edgefare.optimizer.model.errors import unknown

EARTH_RADIUS_KM = 6371.0

_COLUMNS = {
    "site": ("site_id", "id"),
    "name": ("label", "node", "access_point", "city"),
    "latitude": ("lat",),
    "longitude": ("lon", "lng", "long"),
}


class Position(NamedTuple):
    latitude: float
    longitude: float

    @property
    def on_earth(self) -> bool:
        return abs(self.latitude) <= 90 and -180 <= self.longitude <= 360

    def km_to(self, other: "Position") -> float:
        """Along the great circle."""
        north, east, other_north, other_east = map(math.radians, (*self, *other))
        across = math.cos(north) * math.cos(other_north) * math.sin((other_east - east) / 2) ** 2
        haversine = math.sin((other_north - north) / 2) ** 2 + across
        return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))


@dataclass
class Sites:
    """Each site has one name, and may answer to others: its id, or a label that it shares."""

    positions: dict[str, Position | None] = field(default_factory=dict)
    aliases: dict[str, list[str]] = field(default_factory=dict)

    def add(self, name: str, position: Position | None = None, alias: str = "") -> None:
        self.positions[name] = position or self.positions.get(name)
        if alias and name not in self.aliases.setdefault(alias, []):
            self.aliases[alias].append(name)

    def add_labelled(self, labels: Mapping[str, str]) -> dict[str, str]:
        """Name sites by their labels, as `label#id` where one repeats. Returns each id's name."""
        counts = Counter(labels.values())
        names = {}
        for site, label in labels.items():
            names[site] = label if counts[label] == 1 else f"{label}#{site}"
            self.add(names[site], alias=site)
            self.add(names[site], alias=label)
        return names

    def matches(self, name: str) -> list[str]:
        return [name] if name in self.positions else self.aliases.get(name, [])

    def find(self, name: str) -> str:
        """The site that `name` means, or a ValueError that gives the cause."""
        found = self.matches(name)
        if len(found) > 1:
            raise ValueError(f"{len(found)} sites are called {name!r}; use one of {listed(found)}")
        if not found:
            known = list(dict.fromkeys([*self.aliases, *self.positions]))
            cause = unknown("site", name, known)
            has_hint = cause.endswith("?") or not known
            raise ValueError(cause if has_hint else f"{cause}; the sites are {listed(known)}")
        return found[0]


def read_positions(source: Source, sites: Sites) -> None:
    """Add a table's positions to `sites`. Rows without a name are called `<file>-<number>`."""
    table = Sheet.read(source, sites.positions).table(_COLUMNS, ("latitude", "longitude"))
    table.number_cells = table.cells("latitude", "longitude")
    named = "site" in table.columns or "name" in table.columns
    seen: dict[str, Position] = {}
    for number, row in enumerate(table.rows, 1):
        label = table.cell(row, "name")
        name = table.cell(row, "site") or label if named else f"{Path(source.file).stem}-{number}"
        latitude, longitude = table.number(row, "latitude"), table.number(row, "longitude")
        if latitude is None or longitude is None:
            continue
        position = Position(latitude, longitude)
        if not name:
            table.fault(row, "", "the name is missing")
        elif not position.on_earth:
            table.fault(row, "", f"latitude {latitude:g}, longitude {longitude:g} is not on Earth")
        elif seen.setdefault(name, position) != position:
            table.fault(row, "", f"{name!r} has another position above")
        else:
            known = sites.matches(name)
            sites.add(known[0] if len(known) == 1 else name, position, alias=label)
    table.check()


def listed(names: Collection[str], most: int = 8) -> str:
    shown = ", ".join(map(repr, list(names)[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
