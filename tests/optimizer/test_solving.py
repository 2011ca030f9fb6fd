import json
import threading

import pytest

from edgefare.optimizer import InputError, Plan, SolveError, solve, verify
from edgefare.optimizer.analysis.answers import answer as own_answer
from edgefare.optimizer.engine import driver
from edgefare.research.generator import generate
from edgefare.research.recipe import Recipe
from tests.optimizer.cases import answers, case, node, service, town, waived_priority

KNOWN = [
    (name, scheme, answer)
    for folder in ("tiny", "table")
    for name, schemes in answers(folder).items()
    for scheme, answer in schemes.items()
    if scheme != "quotas"
]


@pytest.fixture(scope="module")
def large():
    return generate(Recipe(nodes=24, services=12, access_points=40, demand=(1, 3)), seed=1)


@pytest.mark.parametrize(("name", "scheme", "answer"), KNOWN, ids=[f"{n}-{s}" for n, s, _ in KNOWN])
def test_known_optima(name, scheme, answer):
    market = case(name)
    plan = solve(market, scheme)
    assert (plan.status, waived_priority(market, plan)) == ("optimal", answer["waived_priority"])
    assert plan.profit == pytest.approx(answer["profit"], abs=1e-6)


def test_the_price_is_the_highest_that_the_service_pays():
    plan = solve(town())
    assert plan.prices == {"near": 0.03}
    assert plan.services["maps"].routing == {"town": {"near": 40}}
    assert plan.profit == pytest.approx(40 * 0.03 - 0.1)


def test_a_delay_limit_makes_the_service_buy_at_any_price():
    plan = solve(town(services=[service(delay_penalty=0, max_delay_ms=35)]))
    assert plan.prices == {"near": 0.05}
    assert plan.services["maps"].cloud_vcpu == pytest.approx(20)


def test_the_optimum_can_lie_inside_a_tie():
    indifferent = [service(name, delay_penalty=0.0004) for name in ("a", "b", "c")]
    plan = solve(town(services=indifferent))
    assert sum(share.vcpu["near"] for share in plan.services.values()) == pytest.approx(100)
    assert plan.profit == pytest.approx(100 * 0.03 - 0.1)


def test_profit_never_buys_a_waiver():
    plan = solve(town([node(fixed_cost=50)], [service(max_delay_ms=35)]))
    assert not plan.services["maps"].waived
    assert plan.profit < 0


def test_the_lower_priority_is_waived_and_strict_names_it():
    urgent = [service(n, max_delay_ms=10, priority=p) for n, p in (("low", 1), ("high", 1.5))]
    market = town([node(vcpu=50)], urgent)
    assert [name for name, s in solve(market).services.items() if s.waived] == ["low"]
    assert "waiving low would be enough" in solve(market, strict=True).reason


def test_a_limit_that_nothing_meets_is_lifted_and_listed():
    market = town(services=[service(max_delay_ms=5)])
    share = solve(market).services["maps"]
    assert (share.waived, share.unreachable) == (False, ("town",))
    assert "maps needs 5 ms at town" in solve(market, strict=True).reason


@pytest.mark.parametrize(
    "market",
    [town(nodes=[]), town(services=[]), town([], []), town(services=[service(demand={})])],
    ids=["no nodes", "no services", "neither", "no demand"],
)
@pytest.mark.parametrize("scheme", ["dyn", "flat", "avg"])
def test_with_nothing_to_sell_all_is_off(market, scheme):
    plan = solve(market, scheme)
    assert (plan.status, plan.profit, plan.prices) == ("optimal", 0, {})


@pytest.mark.parametrize(("money", "vcpu"), [(1e-4, 1), (1e5, 1), (1, 1e-3), (1e-3, 1e5)])
def test_units_do_not_matter(money, vcpu):
    market = case("roomy-m10-n4-k4")
    data = market.to_dict()
    data["cloud"]["price"] *= money
    data["price_levels"] = [price * money for price in data["price_levels"]]
    for part in data["nodes"] + data["services"]:
        for key in {"fixed_cost", "variable_cost", "budget", "placement_cost"} & part.keys():
            part[key] *= money * vcpu
        if "vcpu" in part:
            part["vcpu"] *= vcpu
        else:
            part["delay_penalty"] *= money
            part["demand"] = {point: amount * vcpu for point, amount in part["demand"].items()}
    scaled = solve(market.from_dict(data)).profit
    assert scaled == pytest.approx(solve(market).profit * money * vcpu, rel=1e-6)


def test_a_stopped_search_returns_a_valid_plan_with_a_bound(large):
    stop, reports = threading.Event(), []

    def stop_at_the_second_report(progress):
        reports.append(progress)
        if len(reports) == 2:
            stop.set()

    plan = solve(large, time_limit=3600, stop=stop, progress=stop_at_the_second_report)
    assert (plan.status, verify(large, plan)) == ("feasible", [])
    assert reports[-1].profit <= reports[-1].bound
    assert plan.profit < plan.bound <= reports[0].bound
    assert Plan.from_dict(json.loads(json.dumps(plan.to_dict()))) == plan


def test_without_any_time_there_is_still_a_plan(large):
    assert verify(large, solve(large, time_limit=1e-9)) == []


def test_a_seed_and_a_work_limit_repeat_exactly(large):
    def run(seed):
        return solve(large, seed=seed, work_limit=0.3).model_copy(update={"seconds": 0})

    assert run(1) == run(1) != run(2)


def test_a_plan_that_fails_the_check_is_never_returned(monkeypatch):
    wrong = solve(town()).model_copy(update={"prices": {"near": 0.04}})
    monkeypatch.setattr(driver, "plan", lambda request: wrong)
    with pytest.raises(SolveError, match="maps would not follow the plan"):
        solve(town())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "flatt"}, "did you mean 'flat'"),
        ({"method": "simplex"}, "unknown method"),
        ({"time_limit": float("nan")}, "time_limit: should be above 0"),
        ({"work_limit": 0}, "work_limit: should be above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(town(), **arguments)


def test_a_service_can_work_out_its_own_answer_at_any_price():
    market = town(services=[service(max_delay_ms=35)])
    assert own_answer(market, "maps", {"near": 0.034}).vcpu == {"near": 40}
    assert own_answer(market, "maps", {"near": 0.036}).vcpu == pytest.approx({"near": 20})
    assert own_answer(market, "maps", {}) is None
    assert own_answer(market, "maps", {}, waived=True).cloud_vcpu == 40


def test_names_in_errors_cannot_steer_a_terminal():
    with pytest.raises(InputError) as raised:
        town(services=[service("a\x1b[2J\nb", size_gb=-1)])
    assert str(raised.value).isprintable()
