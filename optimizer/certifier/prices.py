"""Grows a tree of price boxes, always at the box with the highest ceiling."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from edgefare.optimizer.certifier.branches import Brancher
from edgefare.optimizer.certifier.multipliers import Proposer
from edgefare.optimizer.model.certificate import BoxStep, Program, Split
from edgefare.optimizer.verifier.programs import Floats
from edgefare.optimizer.verifier.proof.boxes import Box, roots
from edgefare.optimizer.verifier.proof.leaves import Leaves
from edgefare.optimizer.verifier.proof.relaxation import Relaxation
from edgefare.optimizer.verifier.proof.terms import Goal, Terms

# In a larger market a few thousand boxes gain next to nothing on the roots.
MOST_NODES, MOST_ROUTES = 12, 20_000
_MOST_STEPS = 300_000  # bounds the file and the time to check it


@dataclass(eq=False)
class Twig:
    box: Box
    multipliers: Floats
    step: BoxStep
    ceiling: float
    parts: list["Twig"] = field(default_factory=list)

    def __lt__(self, other: "Twig") -> bool:
        return self.ceiling > other.ceiling  # the heap's top is then the highest

    def depth_first(self) -> Iterator["Twig"]:
        yield self
        for part in self.parts:
            yield from part.depth_first()


class PriceTree:
    def __init__(self, terms: Terms, goal: Goal) -> None:
        self._terms, self._goal = terms, goal
        self._proposer, self._relaxation = Proposer(terms, goal), Relaxation(terms, goal)
        self._leaves = Leaves(terms, goal)
        self._brancher = Brancher(self._leaves)

    def prove(self, cutoff: float, go_on: Callable[[], bool]) -> tuple[tuple[BoxStep, ...], float]:
        """A proof and its ceiling, which is above the cutoff if no lower one was reached."""
        boxes = roots(self._terms)
        tops = [*map(self._twig, boxes, self._proposer.for_roots(boxes, cutoff, go_on))]
        if len(self._terms.nodes) <= MOST_NODES and self._terms.eligible.size <= MOST_ROUTES:
            self._grow(sorted(tops), cutoff, go_on)
        twigs = [twig for top in tops for twig in top.depth_first()]
        ceiling = max(twig.ceiling for twig in twigs if not twig.parts)
        return tuple(twig.step for twig in twigs), ceiling

    def _grow(self, heap: list[Twig], cutoff: float, go_on: Callable[[], bool]) -> None:
        steps = 0
        while heap and heap[0].ceiling > cutoff and steps < _MOST_STEPS and go_on():
            twig = heapq.heappop(heap)
            if twig.box.undecided.any():
                self._split(twig, cutoff)
                for part in twig.parts:
                    heapq.heappush(heap, part)
            else:
                self._branch(twig, cutoff, go_on)
                if twig.ceiling > cutoff and not self._goal.money:
                    return
                cutoff = max(cutoff, twig.ceiling)  # the proof can show no less than this
            steps += len(twig.step.branches if isinstance(twig.step, Program) else twig.parts)

    def _twig(self, box: Box, multipliers: Floats) -> Twig:
        step = self._proposer.named(multipliers)
        return Twig(box, multipliers, step, self._relaxation.ceiling(box, step))

    def _split(self, twig: Twig, cutoff: float) -> None:
        """Halve the choices of the node at which the most money hangs on them."""
        terms, box = self._terms, twig.box
        spread = box.prices(terms, box.high) - box.prices(terms, box.low)
        stake = spread * np.minimum(terms.vcpu, terms.total.sum()) + terms.fixed_cost * box.may_rest
        j = int(np.where(box.undecided, stake, -1.0).argmax())
        price = float(terms.levels[j][(box.low[j] + box.high[j]) // 2])
        twig.step = Split(node=terms.nodes.listed[j], price=price)
        for part in box.parts(terms, j, price):
            found = self._twig(part, self._proposer.for_box(part, twig.multipliers, cutoff))
            # The parent's multipliers never give a part a higher ceiling than the whole.
            is_worse = found.ceiling > twig.ceiling
            twig.parts.append(self._twig(part, twig.multipliers) if is_worse else found)

    def _branch(self, twig: Twig, cutoff: float, go_on: Callable[[], bool]) -> None:
        if self._leaves.can_take(twig.box):
            program, ceiling = self._brancher.prove(twig.box, cutoff, go_on)
            if ceiling < twig.ceiling:
                twig.step, twig.ceiling = program, ceiling
