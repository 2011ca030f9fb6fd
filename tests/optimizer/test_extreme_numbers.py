"""No number gives a false proof. Run these with NUMBA_BOUNDSCHECK=1 after editing a kernel."""

import math
import random

import numpy as np
import pytest

from edgefare.optimizer import InputError, Market, SolveError, solve, verify
from edgefare.optimizer.model.outlook import Outlook
from tests.optimizer.cases import case, town, waived_priority
from tests.optimizer.random_markets import random_market
from tests.optimizer.test_against_brute_force import SEEDS

BAD = [math.nan, math.inf, -math.inf, -1.0, 1e300]
EXTREMES = [0.0, -0.0, 5e-324, 1e-300, 1e-12, 1e6, 1e9]


def changed(market, part, **fields):
    """Past the validators, as the daemon applies events."""
    entries = tuple(entry.model_copy(update=fields) for entry in getattr(market, part))
    return market.model_copy(update={part: entries})


@pytest.mark.parametrize("quotas", [False, True])
def test_a_penalty_of_minus_zero_is_zero(quotas):
    market = case("roomy-m10-n8-k6").model_copy(update={"quotas": quotas})
    plus, minus = (
        solve(changed(market, "services", delay_penalty=zero), work_limit=0.3)
        for zero in (0.0, -0.0)
    )
    assert (minus.profit, minus.bound) == (plus.profit, plus.bound)


@pytest.mark.parametrize("number", BAD)
@pytest.mark.parametrize("method", ["auto", "duality", "single-node"])
def test_bad_demand_is_refused_by_every_method_and_by_the_verifier(number, method):
    market = town().with_demand({"maps": {"town": number}})
    with pytest.raises(InputError, match=r"services\[maps\]\.demand\.town"):
        solve(market, method=method)
    with pytest.raises(InputError, match=r"services\[maps\]\.demand\.town"):
        verify(market, solve(town()))


@pytest.mark.parametrize("number", BAD)
@pytest.mark.parametrize(
    ("part", "field"),
    [
        *(("services", field) for field in ("delay_penalty", "budget", "priority", "size_gb")),
        *(("nodes", field) for field in ("vcpu", "fixed_cost", "storage_gb")),
        ("access_points", "cloud_delay_ms"),
    ],
)
def test_any_other_bad_number_is_refused(part, field, number):
    with pytest.raises(InputError, match=field):
        solve(changed(town(), part, **{field: number}))


@pytest.mark.parametrize(
    "outlook",
    [
        Outlook(np.full((1, 1, 1), math.nan), np.ones((1, 1))),
        Outlook(np.ones((1, 1, 1)), -np.ones((1, 1))),
        Outlook(np.ones((1, 1, 1)), np.ones((1, 1)), math.inf),
        Outlook(np.ones((1, 2, 1)), np.ones((2, 1))),
        Outlook(np.ones((0, 1, 1)), np.ones((1, 1))),
    ],
)
def test_a_bad_outlook_is_refused(outlook):
    with pytest.raises(InputError, match="outlook"):
        solve(town(quotas=True, forecast={"risk": 0.01}), outlook=outlook)


def test_a_plan_with_a_nan_does_not_verify():
    assert verify(town(), solve(town()).model_copy(update={"profit": math.nan}))


def with_extremes(data, pick):
    """A few of the market's amounts become extreme."""
    places = [
        (entry[key], name) if isinstance(entry[key], dict) else (entry, key)
        for part in ("nodes", "access_points", "services")
        for entry in data[part]
        for key in entry
        if isinstance(entry[key], float) or key in ("demand", "delay_ms")
        for name in (entry[key] if isinstance(entry[key], dict) else [None])
    ]
    for owner, key in pick.sample(places, 4):
        owner[key] = pick.choice(EXTREMES[4:] if key in ("vcpu", "priority") else EXTREMES)
    return Market.from_dict(data)


@pytest.mark.parametrize("quotas", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_with_extreme_numbers_no_search_beats_the_bound_of_another(seed, quotas):
    data = random_market(11 * 10**6 + seed).to_dict() | {"quotas": quotas}
    market = with_extremes(data, random.Random(seed))
    plans = []
    for scheme in ("dyn", "flat"):  # a flat plan is a dyn plan too
        try:
            plans.append(solve(market, scheme, work_limit=0.05, seed=seed))
        except SolveError as error:  # no plan is better than a wrong one
            assert "fails the check" in str(error)
            return
    free, flat = plans
    assert all(math.isfinite(plan.profit) and plan.bound >= plan.profit for plan in plans)
    if waived_priority(market, flat) <= waived_priority(market, free):
        assert flat.profit <= free.bound + 1e-6 * max(abs(free.bound), 1)
