"""Walks a proof. The checker makes every box and branch itself, so none can be left out."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from edgefare.optimizer.model.certificate import BoxStep, BranchStep, Multipliers, Solve, Split
from edgefare.optimizer.verifier.proof.boxes import Box, roots
from edgefare.optimizer.verifier.proof.leaves import Branch, Leaf, Leaves
from edgefare.optimizer.verifier.proof.relaxation import Relaxation
from edgefare.optimizer.verifier.proof.terms import Goal, Refusal, Terms

Region = TypeVar("Region")
Step = TypeVar("Step")


def check_proof(name: str, proof: Sequence[BoxStep], terms: Terms, goal: Goal, most: float) -> None:
    """Raises `Refusal` unless it shows that no plan of the goal earns more than `most`."""
    relaxation, leaves = Relaxation(terms, goal), Leaves(terms, goal)

    def close(ceiling: float) -> list:
        if not ceiling <= most:
            missed = f"its ceiling is {ceiling!r}, above the bound {most!r}"
            raise Refusal(missed if goal.money else "it does not rule out such a plan")
        return []

    def take_box(box: Box, step: BoxStep) -> list[Box]:
        if isinstance(step, Split):
            return box.parts(terms, terms.nodes[step.node], step.price)
        if isinstance(step, Multipliers):
            return close(relaxation.ceiling(box, step))
        leaf = Leaf(leaves, box)

        def take_branch(branch: Branch, inner: BranchStep) -> list[Branch]:
            if isinstance(inner, Solve):
                return close(leaf.solve(branch).ceiling)
            return leaf.parts(branch, inner)

        _walk("branches", [leaf.root], step.branches, take_branch)
        return []

    with np.errstate(all="ignore"):  # a NaN closes nothing
        _walk(f"proofs.{name}", roots(terms), proof, take_box)


def _walk(
    place: str,
    regions: list[Region],
    steps: Sequence[Step],
    take: Callable[[Region, Step], list[Region]],
) -> None:
    """Each step takes the next region, and leaves its parts."""
    waiting = regions[::-1]
    for position, step in enumerate(steps):
        try:
            if not waiting:
                raise Refusal("the tree has ended before this step")
            waiting += take(waiting.pop(), step)[::-1]
        except Refusal as refusal:
            raise Refusal(f"{place}[{position}]: {refusal}") from None
    if waiting:
        raise Refusal(f"{place}: it ends with branches left open ({len(waiting)})")
