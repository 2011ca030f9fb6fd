"""Neither the page nor the terminal may pass over a delay limit or budget that is not kept."""

import io

import pytest
from rich.console import Console

from edgefare.adapters.report import render_page
from edgefare.cli.plan_text import print_plan
from edgefare.optimizer import Market, solve
from tests.adapters.report.test_page import Page
from tests.daemon.markets import small_market

NOT_KEPT = "The delay limit or budget is not kept for 1 of 2 services: video."


def told(**terms):
    data = small_market()
    data["services"][0] |= terms
    market = Market.from_dict(data)
    plan, terminal = solve(market), io.StringIO()
    print_plan(market, plan, Console(file=terminal, width=200))
    return Page(render_page(market, plan, title="terms")).text, terminal.getvalue().splitlines()


@pytest.mark.parametrize(
    ("terms", "how"),
    [
        ({"max_delay_ms": 1}, "over its limit of 1 ms (exceeded at 2 access points); no node"),
        ({"max_delay_ms": 1.99}, "2.0000 ms at coast, over its limit of 1.99 ms"),
        ({"max_delay_ms": 20, "size_gb": 500}, "60.0 ms at coast, over its limit of 20 ms"),
        ({"budget": 0.1}, "waived; a bill of 0.2200 per hour, over its budget of 0.1000"),
    ],
)
def test_terms_that_are_missed_or_waived_are_in_the_headline(terms, how):
    page, terminal = told(**terms)
    assert NOT_KEPT in page and how in page and "the plan keeps 1 of 2" in page
    assert "It keeps every" not in page
    assert terminal[1] == NOT_KEPT


@pytest.mark.parametrize("terms", [{"max_delay_ms": 2}, {"budget": 0.5}])
def test_terms_that_are_met_exactly_are_kept(terms):
    page, terminal = told(**terms)
    assert "It keeps every delay limit and budget." in page and "the plan keeps 2 of 2" in page
    assert "not kept" not in page + "".join(terminal)
