"""Market in, plan out. Files, networks, settings and the time of day do not belong here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edgefare.optimizer.model.errors import InputError, SolveError
from edgefare.optimizer.model.pins import Pins

if TYPE_CHECKING:
    from edgefare.optimizer.analysis.evaluation import evaluate
    from edgefare.optimizer.model.market import Market
    from edgefare.optimizer.model.plan import Plan
    from edgefare.optimizer.solving import solve, verify

__all__ = ["InputError", "Market", "Pins", "Plan", "SolveError", "evaluate", "solve", "verify"]

_LAZY = {
    "Market": "model.market",
    "Plan": "model.plan",
    "evaluate": "analysis.evaluation",
    "solve": "solving",
    "verify": "solving",
}


def __getattr__(name: str) -> Any:
    """Loads pydantic on first use, so that `edgefare --help` need not wait for it."""
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return globals()[name]
