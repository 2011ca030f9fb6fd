import re
from datetime import UTC, datetime
from html.parser import HTMLParser

import pytest

from edgefare.adapters.report import render_page
from edgefare.adapters.report.changes import changes
from edgefare.optimizer import Market, Pins, solve
from tests.optimizer.cases import answers, case

HOSTILE = '<script src="x">"\'&</script>'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.cdata_elem not in ("script", "style"):
            self.text += data


@pytest.mark.parametrize("name", list(answers("tiny"))[::4])
def test_a_page_shows_the_plan_and_refers_to_nothing_else(name):
    market = case(name)
    plan = solve(market)
    html = render_page(market, plan, title=name)
    page = Page(html)
    assert f"{answers('tiny')[name]['dyn']['profit']:.4f}" in page.text
    routes = {(p, n) for s in plan.services.values() for p, to in s.routing.items() for n in to}
    # There is one map for a desk, and one for a phone.
    assert page.attributes.count(("class", "flow")) == 2 * len(routes)
    assert page.attributes.count(("class", "node on")) == 2 * len(plan.prices)
    own = {f"#{value}" for key, value in page.attributes if key == "id"}
    assert {value for key, value in page.attributes if key in ("href", "src")} - own == {"data:,"}
    assert not re.search(r"\b(nan|inf|None)\b|url\(|@import", html)
    assert "connect-src" not in html


def test_names_stay_text():
    data = case("tiny-06").model_dump_json().replace("en-1", HOSTILE.replace('"', '\\"'))
    market = Market.model_validate_json(data.replace("svc-1", "<b>"))
    page = Page(render_page(market, solve(market), title=HOSTILE, notice=HOSTILE))
    assert (page.tags.count("script"), page.tags.count("b")) == (1, 0)
    assert "src" not in dict(page.attributes)
    assert page.text.count(HOSTILE) >= 4


def test_history_tells_what_changed():
    market = case("tiny-06")
    before = solve(market)
    node = next(iter(before.prices))
    after = solve(market, pins=Pins(barred=frozenset((s.name, node) for s in market.services)))
    history = [
        (datetime(2026, 1, 1, 9, n, tzinfo=UTC), plan) for n, plan in enumerate((before, after))
    ]
    page = Page(render_page(market, after, title="live", history=history, refresh_seconds=5))
    assert f"{node} is switched off" in page.text and "09:01:00" in page.text
    assert ("content", "5") in page.attributes
    assert changes(after, after) == []


def test_an_empty_market_and_an_infeasible_one_have_a_page():
    parts = {"nodes": [], "access_points": [], "services": []}
    empty = Market.from_dict({"version": 1, "cloud": {"price": 0}, **parts})
    assert "0 of 0" in render_page(empty, solve(empty), title="empty")
    market = case("tiny-03")
    assert "Infeasible: " in render_page(market, solve(market, strict=True), title="strict")
