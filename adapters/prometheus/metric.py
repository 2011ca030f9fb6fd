"""One metric, before the library gives it its form."""

from typing import Any, NamedTuple


class Metric(NamedTuple):
    """A counter if its name ends in `_total`. With labels, `value` maps theirs to numbers."""

    name: str
    help: str
    value: Any
    labels: tuple[str, ...] = ()
