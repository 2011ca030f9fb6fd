"""Choices that only the paper's MILPs have."""

from edgefare.optimizer.model.options import MilpOptions

__all__ = ["MilpOptions"]
