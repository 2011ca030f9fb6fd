"""The schemes, methods and solvers that a plan can be asked for."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from edgefare.optimizer.model.errors import InputError

Scheme = Literal["dyn", "flat", "avg"]
Method = Literal["auto", "kkt", "duality", "single-node"]
SolverName = Literal["highs", "gurobi"]

SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
METHODS: tuple[Method, ...] = get_args(Method)
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)


@dataclass(frozen=True)
class MilpOptions:
    price_encoding: Literal["one-hot", "binary"] = "one-hot"
    """How a `price_range` is written: a binary for each price, or one for each bit."""
    big_m: float = 10.0
    """The cap on the multipliers for which the data proves none; see `paper/multipliers.py`."""
    warm_start: bool = False
    """Whether to start from the plan of a short run of the default method, and return no worse."""

    def __post_init__(self) -> None:
        if self.price_encoding not in ("one-hot", "binary"):
            raise InputError(f"price_encoding is one-hot or binary, not {self.price_encoding!r}")
        if not 0 < self.big_m < math.inf:
            raise InputError(f"big_m should be a number above 0, not {self.big_m!r}")
