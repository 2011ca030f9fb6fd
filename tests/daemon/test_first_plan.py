"""A fresh start: the first plan waits briefly for Prometheus, comes quickly, and is improved."""

import pytest

from edgefare.adapters.solver import solve_job
from tests.daemon import unruly
from tests.daemon.rig import Rig, UnrulyRig, demand_of

QUERIED = {
    "prometheus_url": "http://127.0.0.1:1",
    "prometheus_queries": {"games": {"query": "requests", "label": "city"}},
}


def test_the_first_plan_is_made_for_a_reading_that_comes_just_after_the_start():
    rig = Rig(**QUERIED)
    assert rig.step() is None and rig.step(2) is None
    rig.demand(3.5)
    period = rig.step()
    assert (period.number, demand_of(period)) == (1, 3.5)
    assert rig.step(100) is period


def test_a_query_that_stays_silent_holds_the_first_plan_for_five_seconds():
    rig = Rig(**QUERIED)
    assert rig.step() is None and rig.step(4.9) is None
    assert rig.step(0.2).number == 1
    assert rig.step(100).number == 1


@pytest.mark.parametrize(
    ("status", "seconds", "limits"),
    [("feasible", 10, [10, 60]), ("optimal", 10, [10]), ("feasible", 1, [10])],
)
def test_a_first_plan_whose_search_was_cut_short_is_improved_once(
    monkeypatch, status, seconds, limits
):
    stated = {"status": status}
    monkeypatch.setattr(unruly, "solve_job", lambda job: solve_job(job).model_copy(update=stated))
    rig = UnrulyRig()
    rig.solver.seconds = seconds
    assert rig.run(100).number == len(limits)
    assert [job.time_limit for job in rig.solver.jobs] == limits
