import json
import re

import pytest

from tests.daemon.markets import small_market

TRACE = "time,service,access_point,vcpu\n2026-03-01T00:00Z,games,coast,6\n"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "market.json").write_text(json.dumps(small_market()))
    (tmp_path / "one.csv").write_text(TRACE)
    (tmp_path / "two.csv").write_text(TRACE + "2026-03-01T01:00Z,games,coast,8\n")
    return tmp_path


def test_a_plan_from_solve_is_scored_on_the_demand_that_came(edgefare, files):
    (files / "plan.json").write_text(edgefare("solve", "market.json", "--json").out)
    words = "assess", "market.json", "two.csv", "--today", "plan.json", "--jobs", 1
    case = json.loads(edgefare(*words, "--json", "--html", "case.html").out)
    assert case["today"]["earned"] == case["edgefare"]["earned"] == pytest.approx(30 * 0.04 - 0.2)
    assert "about the same as today" in (files / "case.html").read_text()
    assert any("does not turn on both quotas" in text for text in case["assumptions"])


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("two.csv", "either --today PLAN or --today-price P"),
        ("two.csv --today-price 1 --today market.json", "either --today PLAN or --today-price P"),
        ("--today-price 0.02", "either a trace or --past"),
        ("--today-price 0.02 --past 1d", "needs the settings prometheus_url"),
        ("one.csv --today-price 0.02", "one.csv: has 1 times, and needs at least 2"),
        ("two.csv --today-price nan", "--today-price: should be from 0"),
        ("two.csv --today-price 0.02 --more-vcpu 0", "--more-vcpu: should be a share"),
        ("two.csv --today-price 0.02 --html two.csv", "two.csv: is one of"),
        ("two.csv --today market.json", "market.json: is not a plan"),
    ],
)
def test_bad_usage_is_refused(edgefare, files, words, error):
    assert error in edgefare("assess", "market.json", *words.split(), status=2).err


@pytest.mark.parametrize(
    ("plan", "error"),
    [
        ("prices: {wets: 1}\nservices: {}", r"today.yaml:1.*wets.*west"),
        ("prices: {west: -1}\nservices: {}", r"today.yaml:1.*should be from 0"),
        ("prices: {west: 1}\nservices:\n  gmaes: [west]", r"today.yaml:3.*gmaes.*games"),
        (
            "prices: {west: 1}\nservices:\n  games: [east]",
            r"today.yaml:3.*east, which has no price",
        ),
        ("prices: {west: 1}\nservices:\n  games: {quota: {west: -1}}", r":3.*not be negative"),
        ("prices: {west: 1}\nservices:\n  games: {quotas: {west: 1}}", r":3.*unknown key.*quota"),
        ("prices: {west: 1}", "services"),
    ],
)
def test_a_fault_in_todays_plan_is_named_with_its_place(edgefare, files, plan, error):
    (files / "today.yaml").write_text(plan)
    refusal = edgefare("assess", "market.json", "two.csv", "--today", "today.yaml", status=2).err
    assert re.search(error, refusal)
