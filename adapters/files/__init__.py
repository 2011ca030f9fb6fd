"""The files that users write or export: markets, maps, tables, traces and plans.

A file is read as its author meant it, or refused with its name, the place and the cause. What had
to be assumed is logged as a warning.
"""

from edgefare.adapters.files.demand import load_trace
from edgefare.adapters.files.documents import read_document
from edgefare.adapters.files.market import MarketFile, load_market, read_market
from edgefare.adapters.files.plans import load_plan
from edgefare.adapters.files.traces.trace import TracePeriod

__all__ = [
    "MarketFile",
    "TracePeriod",
    "load_market",
    "load_plan",
    "load_trace",
    "read_document",
    "read_market",
]
