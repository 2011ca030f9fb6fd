from contextlib import closing

import pytest

from edgefare.adapters.solver import ProcessSolver
from edgefare.daemon.ports import Job
from edgefare.optimizer import InputError, Market, Pins, SolveError
from tests.daemon.markets import PROFIT, small_market


def test_the_child_outlasts_a_cancelled_job_and_a_bad_one():
    market = Market.from_dict(small_market())
    with closing(ProcessSolver(grace_seconds=60)) as solver:
        unwanted = solver.start(Job(market))
        solver.cancel()
        with pytest.raises(SolveError, match="cancelled"):
            unwanted.result()
        with pytest.raises(InputError, match="west"):
            solver.start(Job(market, pins=Pins(prices={"west": 7}))).result()
        assert solver.start(Job(market)).result().profit == pytest.approx(PROFIT)
