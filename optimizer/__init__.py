"""Market in, plan out. Files, networks, settings and the time of day do not belong here."""

from edgefare.optimizer.errors import InputError, SolveError
from edgefare.optimizer.market import Market
from edgefare.optimizer.pins import Pins
from edgefare.optimizer.plan import Plan
from edgefare.optimizer.solving import solve, verify

__all__ = ["InputError", "Market", "Pins", "Plan", "SolveError", "solve", "verify"]
