"""Compiles the kernels, or loads them from the cache, before a solve's clock starts."""

import functools
import gc
from collections.abc import Callable

from edgefare.optimizer.model.market import Market
from edgefare.optimizer.request import Request

_EMPTY = {"version": 1, "cloud": {"price": 0}, "nodes": (), "access_points": (), "services": ()}


def warm_up(announce: Callable[[str], None] | None = None) -> None:
    """Do nothing if this was done before. `announce` hears of a compilation before it begins."""
    from edgefare.optimizer.engine.jit import is_cached

    if announce and not _load.cache_info().currsize and not is_cached():
        announce("Compiling the solver. This takes about half a minute, and is needed only once.")
    _load()


@functools.cache
def _load() -> None:
    from edgefare.optimizer.engine import tables
    from edgefare.optimizer.engine.anneal import annealing
    from edgefare.optimizer.engine.bound import relaxation, tree
    from edgefare.optimizer.engine.jit import new_meter
    from edgefare.optimizer.engine.response import settlement
    from edgefare.optimizer.engine.tabulation import tabulate
    from edgefare.optimizer.verifier import plans  # noqa: F401

    empty, roots = tabulate(Request(Market.model_validate(_EMPTY)))
    meter, decision = new_meter(), tables.new_decision(empty)
    meter["limit"] = 0
    collects = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and scanning them costs seconds
    try:
        settlement.settle_decision(empty, settlement.new_settlement(empty), decision, meter)
        annealing.anneal(empty, annealing.new_annealing(empty, 0), meter)
        relaxation.evaluate(empty, relaxation.new_relaxation(empty), roots[0], meter)
        tree.explore(empty, tree.new_tree(empty, 1), meter)
    finally:
        if collects:
            gc.enable()
