"""Learns one service's demand, and forecasts its next step.

The next change is a weighted sum of a few guesses: a return to each of three running means, and
the usual change at this time of the day and of the week. The weights are fitted to the service's
own recent past. They start at 0, so with no history the forecast is the last reading.
"""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edgefare.daemon.demand.history import History

Floats = NDArray[np.float64]

HOUR, DAY, WEEK = 3600, 86_400, 604_800
# The weight of a new reading in the last value and in each running mean.
SMOOTHING = np.array([1.0, 0.4, 0.1, 0.03])[:, None]
# Each shape's cycle, its narrowest slot in seconds, and the most cycles that it remembers.
SHAPES = ((DAY, HOUR, 14), (WEEK, HOUR, 6), (DAY, 300, 14))
GUESSES = len(SMOOTHING) - 1 + len(SHAPES)
# The fit forgets with this many steps as its horizon, and trusts no guess for the first few.
FIT_STEPS, SCEPTICISM = 600, 2.0
# An error of more than this many times the usual is a surge, and weighs no more than that.
SURGE = 3.0
# An access point's errors are relative to its own level, or to this share of the mean if more.
LEAST_SCALE = 0.1
MOST_CHANGE = 1000.0  # in units of the scale; it keeps half-precision numbers finite
MOST_ERRORS, LEAST_ERRORS = 600, 8


class Sizes(NamedTuple):
    slots: tuple[int, ...]
    """Of each shape; 1 for a shape that there is no room or use for."""
    errors: int


def sizes_within(cells: int, points: int, period: float) -> Sizes:
    """What fits into about `cells` numbers. Errors come first, then the coarser shapes."""
    rows = cells // max(points, 1)
    errors = min(max(2 ** (rows // 4).bit_length(), LEAST_ERRORS), MOST_ERRORS)
    rows, slots = rows - errors, []
    for cycle, narrowest, _ in SHAPES:
        count = max(round(cycle / max(narrowest, period)), 1)
        slots.append(count if 2 * count <= rows and count not in slots else 1)
        rows -= 2 * slots[-1]
    return Sizes(tuple(slots), errors)


class Forecaster:
    """Works on the history in place."""

    def __init__(self, history: History) -> None:
        self._history, points = history, len(history.points)
        self._levels = np.frombuffer(history.levels, "<f4").reshape(-1, points)
        self._shapes, self._surprises = np.frombuffer(history.shapes, "<f2").reshape(2, -1, points)
        self._visits = np.frombuffer(history.visits, "<u2")
        self._errors = np.frombuffer(history.errors, "<f2").reshape(-1, points)
        self._moments = np.frombuffer(history.moments, "<f8").reshape(GUESSES + 1, GUESSES + 1)

    @property
    def errors(self) -> Floats:
        """[age, point], the newest first."""
        learnt, size = self._history.learnt, len(self._errors)
        return self._errors[(learnt - 1 - np.arange(min(learnt, size))) % size].astype(np.float64)

    def predict(self, demand: Floats) -> tuple[Floats, Floats]:
        """From the open step's demand: the root of the next step's, and the scale of its error."""
        history, levels = self._history, self._levels_with(np.sqrt(demand))
        guesses, scale = self._guesses(levels, history.step + history.spacing)
        first = len(SMOOTHING) - 1 if self._follows_a_gap else 0  # the means then say nothing
        return np.maximum(levels[0] + scale * (self._weights(first) @ guesses[first:]), 0), scale

    def close_step(self, demand: Floats) -> None:
        """Learn from the open step's demand. After a gap, only the level is news."""
        history, root = self._history, np.sqrt(demand)
        levels = self._levels_with(root)
        if history.last_step is not None:
            gap = history.step - history.last_step
            if not self._follows_a_gap and self._levels[-1].any():
                self._learn(root)
            history.spacing, history.last_gap = min(gap, history.last_gap), gap
        self._levels[:], history.last_step = levels, history.step

    @property
    def _follows_a_gap(self) -> bool:
        history = self._history
        return history.last_step is None or history.step - history.last_step > 2 * history.last_gap

    def _levels_with(self, root: Floats) -> Floats:
        """Means start anew for a point that is new, and all but the slowest after a gap."""
        weights = np.where(self._levels[-1] > 0, SMOOTHING, 1.0)
        weights[:-1] = 1.0 if self._follows_a_gap else weights[:-1]
        return self._levels + weights * (root - self._levels)

    def _guesses(self, levels: Floats, step: int) -> tuple[Floats, Floats]:
        """[guess, point], relative to the scale that comes with them."""
        usual = np.maximum(levels[-1], levels[0] / 2)
        scale = np.maximum(usual, max(LEAST_SCALE * usual.mean(), 1e-9))
        return np.vstack([(levels[1:] - levels[0]) / scale, self._shapes[self._slots(step)]]), scale

    def _slots(self, step: int) -> NDArray[np.int64]:
        history = self._history
        time = history.origin + (step + 0.75) * history.period
        counts, cycles = np.array(history.slots), np.array([cycle for cycle, _, _ in SHAPES])
        return (
            counts.cumsum() - counts + (time % cycles / cycles * counts).astype(np.int64) % counts
        )

    def _weights(self, first: int = 0) -> Floats:
        """For the guesses from the `first` on, by ridge regression."""
        products, change = self._moments[first:-1, first:-1], self._moments[-1, -1]
        ridge = SCEPTICISM * change / min(max(self._history.learnt, 1), FIT_STEPS) + 1e-12
        return np.linalg.solve(
            products + ridge * np.eye(len(products)), self._moments[first:-1, -1]
        )

    def _learn(self, root: Floats) -> None:
        history, levels = self._history, self._levels.astype(np.float64)
        guesses, scale = self._guesses(levels, history.step)
        change = np.clip((root - levels[0]) / scale, -MOST_CHANGE, MOST_CHANGE) * (levels[-1] > 0)
        error = change - self._weights() @ guesses
        self._errors[history.learnt % len(self._errors)] = error.clip(-MOST_CHANGE, MOST_CHANGE)
        history.learnt += 1

        size = np.abs(error) * scale
        ordinary = SURGE * (history.usual_error or size.mean())
        weight = max(1 / history.learnt, SMOOTHING[-1, 0])
        history.usual_error += float(
            weight * (size.clip(max=ordinary).mean() - history.usual_error)
        )

        # A change that one of the shapes has foreseen is no surge, whatever weight that has so far.
        unforeseen = np.minimum(size, np.abs(change - guesses[-len(SHAPES) :]).min(axis=0) * scale)
        trust = np.minimum(ordinary / np.maximum(unforeseen, 1e-300), 1) if ordinary else 1.0
        both = np.vstack([guesses, change]) * scale / scale.mean()
        self._moments *= 1 - 1 / FIT_STEPS
        self._moments += (both * trust) @ both.T
        self._learn_shapes(change, ordinary / scale)

    def _learn_shapes(self, change: Floats, ordinary: Floats) -> None:
        """What goes beyond the `ordinary` counts only once it has happened twice in a row."""
        history = self._history
        for slot, count, (cycle, _, cycles) in zip(
            self._slots(history.step), history.slots, SHAPES, strict=True
        ):
            if count > 1:
                most = cycles * max(cycle / count / history.period / history.spacing, 1)
                self._visits[slot] = min(self._visits[slot] + 1, most, 60_000)
                news, before = change - self._shapes[slot], self._surprises[slot].astype(np.float64)
                surprise = news - news.clip(-ordinary, ordinary)
                confirmed = surprise.clip(np.minimum(before, 0), np.maximum(before, 0))
                self._shapes[slot] += (news - surprise + 2 * confirmed) / self._visits[slot]
                self._surprises[slot] = surprise - confirmed


def new_history(old: History, points: list[str], cells: int) -> History:
    """With room for these points, and all that is known of them that still fits."""
    slots, errors = sizes_within(cells, len(points), old.period)
    rows = {"levels": len(SMOOTHING), "shapes": 2 * sum(slots), "errors": errors}
    known = {point: column for column, point in enumerate(old.points)}
    kept = [n for n, point in enumerate(points) if point in known]
    new = replace(old, points=points, slots=slots)
    new.visits = old.visits if slots == old.slots else bytearray(2 * sum(slots))
    new.moments = old.moments or bytearray(8 * (GUESSES + 1) ** 2)
    for name, kind in (("levels", "<f4"), ("shapes", "<f2"), ("errors", "<f2")):
        table = np.zeros((rows[name], len(points)), kind)
        before = np.frombuffer(getattr(old, name), kind).reshape(-1, max(len(known), 1))
        if len(before) == len(table):
            table[:, kept] = before[:, [known[points[n]] for n in kept]]
        elif name == "errors":
            new.learnt = 0
        setattr(new, name, bytearray(table.tobytes()))
    return new
