"""For experiments: sweeps, policies stepped through a trace, and the paper's figures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgefare.adapters.files import load_market, load_trace
    from edgefare.research.policies.daemon_policy import DaemonPolicy
    from edgefare.research.policies.environment import Environment
    from edgefare.research.policies.interface import Decision, Observation
    from edgefare.research.sweep import run_sweep

__all__ = [
    "DaemonPolicy",
    "Decision",
    "Environment",
    "Observation",
    "load_market",
    "load_trace",
    "run_sweep",
]

_LAZY = {
    "DaemonPolicy": "research.policies.daemon_policy",
    "Decision": "research.policies.interface",
    "Environment": "research.policies.environment",
    "Observation": "research.policies.interface",
    "load_market": "adapters.files",
    "load_trace": "adapters.files",
    "run_sweep": "research.sweep",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `edgefare --help` need not wait for the daemon's modules."""
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"edgefare.{_LAZY[name]}"), name)
