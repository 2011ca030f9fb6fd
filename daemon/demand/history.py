"""One service's past demand, boiled down to a bounded size."""

from msgspec import Struct


class History(Struct):
    """Time runs in steps of one period. Demand is kept as its square root, which tames bursts.

    The arrays are little-endian floats, with a column for each of the `points`.
    """

    period: float
    origin: float
    """Where step 0 begins: half a period before the first reading, so that jitter is harmless."""
    points: list[str] = []
    slots: tuple[int, ...] = ()
    """How many each shape has."""
    step: int = 0
    """The step that is still open. All others have been learnt from."""
    has_readings: bool = False
    spacing: int = 1
    """Steps between readings, when they come less often than periods."""
    last_step: int | None = None
    last_gap: int = 1
    learnt: int = 0
    """How many errors it has seen."""
    usual_error: float = 0.0
    levels: bytearray = bytearray()
    """float32: the last reading, and its running means."""
    shapes: bytearray = bytearray()
    """float16: the usual change in each slot of the day and the week, and then what was last
    left out of it as a surge."""
    visits: bytearray = bytearray()
    """uint16: how often each slot has been seen."""
    errors: bytearray = bytearray()
    """float16: a ring of recent errors, relative to the slowest mean."""
    moments: bytearray = bytearray()
    """float64: the normal equations that weigh the means and the shapes."""
    profile: bytearray = bytearray()
    """float16: the usual level in each slot of the day; 0 until it is known."""
    more_moments: bytearray = bytearray()
    """float64: the rows of the normal equations for the other predictors. They stand apart from
    `moments`, whose size earlier releases rely on."""
