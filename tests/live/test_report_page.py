"""The report in headless Chromium: on a desk, on a phone and on paper."""

from datetime import UTC, datetime
from functools import cache
from itertools import combinations
from pathlib import Path

import pytest

from edgefare.adapters.files import read_market
from edgefare.adapters.report import render_page
from edgefare.optimizer import solve
from tests.adapters.report.networks import network
from tests.live.browser import DESK, PAPER, PHONE, serving

ROWS = "#nodes tbody th"


@pytest.fixture(scope="module")
def europe():
    source = read_market(Path(__file__).parents[2] / "examples/europe/market.yaml")
    return source, solve(source.market, "avg"), solve(source.market, "flat")


@cache
def report(count, shape, has_positions=True):
    market, plan, geography = network(count, shape)
    return render_page(market, plan, title=shape, geography=geography if has_positions else None)


def boxes(browser, selector):
    sides = "(b) => [b.left, b.top, b.right, b.bottom]"
    return browser.evaluate(f"shown({selector!r}).map(box).map({sides})")


def overlap(a, b):
    """By more than the pixel or two that a text's box has to spare."""
    return all(min(a[n + 2], b[n + 2]) - max(a[n], b[n]) > 2 for n in (0, 1))


def assert_nothing_is_cut_off(browser, width):
    assert browser.evaluate("document.documentElement.scrollWidth") == width
    clipping = browser.evaluate("""shown("body :not(svg, svg *, select, select *)")
        .filter((e) => getComputedStyle(e).overflow !== "visible").map((e) => e.outerHTML)""")
    assert clipping == []


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_the_page_draws_the_plan_from_itself_alone(browser, europe, width):
    source, before, plan = europe
    title = '<img src="/tracker">'
    history = [(datetime(2026, 1, 1, 9, n, tzinfo=UTC), p) for n, p in enumerate((before, plan))]
    browser.show(
        render_page(source.market, plan, title=title, history=history, geography=source.geography),
        width,
    )
    assert (browser.text("h1"), browser.text("#profit")) == (title, f"{plan.profit:.4f}")
    assert_nothing_is_cut_off(browser, width)
    assert len(boxes(browser, ".node.on")) == len(plan.prices)
    assert len(boxes(browser, "#services .limit")) == len(plan.services)
    assert len(boxes(browser, ".flow")) > 10 and browser.texts("#changes li")
    loads = [
        sum(share.vcpu.get(node.name, 0) for share in plan.services.values()) / node.vcpu
        for node in source.market.nodes
        if node.name in plan.prices
    ]
    bars = browser.evaluate("all('#nodes .bar').map((e) => box(e).width / box(e.parentNode).width)")
    assert bars == pytest.approx(loads, abs=0.01)


@pytest.mark.parametrize("width", [DESK, PHONE, PAPER])
@pytest.mark.parametrize(
    ("count", "shape", "has_positions"),
    [(5, "even", True), (30, "outlier", False), (100, "two cities", True)],
)
def test_every_node_can_be_found_and_read(browser, count, shape, has_positions, width):
    market, plan, _ = network(count, shape)
    browser.show(report(count, shape, has_positions), width)
    assert_nothing_is_cut_off(browser, width)
    assert len(browser.texts(ROWS)) == count

    numbered = {node.name: str(n) for n, node in enumerate(market.nodes, 1)}
    assert browser.texts(".node.on .mark text") == [numbered[name] for name in plan.prices]
    colours = browser.evaluate("shown('.node.on rect').map((e) => getComputedStyle(e).fill)")
    assert len(set(colours)) == len(plan.prices)
    names = [text.partition(" ")[0] for text in browser.texts(".node.on .name")]
    if (count, width) == (100, PHONE):
        assert browser.texts(".legend > div") == [numbered[name] + name for name in plan.prices]
    else:
        assert names == list(plan.prices)

    (picture,), marks = boxes(browser, ".map"), boxes(browser, ".node rect, .map text:not(.mark *)")
    assert not any(overlap(a, b) for a, b in combinations(marks, 2))
    assert all(overlap(mark, picture) for mark in marks)
    assert all(bottom - top >= 8 for _, top, _, bottom in boxes(browser, ".map text"))
    assert len(boxes(browser, ".flow")) <= max(40, len(market.access_points))


def test_print_unfolds_what_the_screen_folds_away(browser):
    market, plan, _ = network(30, "strip")
    browser.show(report(30, "strip"), PAPER)
    assert len(browser.texts("#points tbody th")) == len(market.access_points)
    assert len(browser.texts("#services .chip")) == len(plan.placements)
    assert browser.texts("select, nav") == []


def test_on_a_phone_each_figure_stands_with_its_name_and_its_row(browser):
    browser.show(report(5, "even"), PHONE)
    browser.click("#points summary")
    cells = browser.evaluate("""shown(".sortable tbody td").map((cell) => ({
        label: getComputedStyle(cell, "::before").content,
        name: cell.parentNode.cells[0].innerText,
        fits: [cell, cell.parentNode.cells[0]].every(
          (e) => box(e).left >= 0 && box(e).right <= innerWidth && box(e).width > 50),
    }))""")
    assert len(cells) > 100
    assert all(cell["label"].startswith('"') and cell["name"] and cell["fits"] for cell in cells)


def test_no_figure_stands_only_in_a_tooltip(browser):
    market, _, _ = network(5, "even")
    browser.show(report(5, "even"))
    tips = browser.evaluate("all('body title, [title]').map((e) => e.title ?? e.textContent)")
    assert set(tips) == {each.name for each in (*market.nodes, *market.access_points)}


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_tables_sort_by_mouse_and_by_keyboard(browser, width):
    market, plan, _ = network(30, "strip")
    names = [node.name for node in market.nodes]

    def order():
        return browser.evaluate("all('#nodes tbody tr').map((row) => row.dataset.key)")

    browser.show(report(30, "strip"), width)
    browser.click("#nodes thead th:nth-child(4) button")  # sizes, from "900" to "1,103"
    assert order() == names[::-1]
    browser.press("Enter")
    assert order() == names and browser.text("[aria-sort=ascending]").startswith("Size")
    browser.press("Tab")
    sold = {n: sum(s.vcpu.get(n, 0) for s in plan.services.values()) for n in plan.prices}
    for sign in (-1, 1):  # nodes that are off stay last
        browser.press("Enter")
        assert [sign * sold[n] for n in order()[: len(sold)]] == sorted(
            sign * vcpu for vcpu in sold.values()
        )
    browser.click("#nodes thead button")
    assert order() == names and len(browser.texts("[aria-sort]")) == 1


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_one_service_or_node_is_picked_out_at_a_time(browser, width):
    market, plan, _ = network(30, "strip")
    browser.show(report(30, "strip"), width)

    def lit():
        return set(browser.evaluate("shown('.node:not(.faded)').map((e) => e.dataset.pick)"))

    browser.click("#services tbody button")
    assert browser.text("#picked h2") == "Service app-0"
    assert lit() == {f"node:{name}" for name in plan.services["app-0"].vcpu}
    assert len(boxes(browser, ".flow")) == len(market.access_points)
    assert 0 <= boxes(browser, "select")[0][1] < 900  # the map has come into view
    browser.press("ArrowDown")
    assert browser.text("#picked h2") == "Service app-1"

    browser.click(".node.on rect")
    routes = [each for share in plan.services.values() for each in share.routing.items()]
    served = {point for point, to in routes if "edge-zone-0" in to}
    assert (browser.text("#picked h2"), lit()) == ("Node edge-zone-0: on", {"node:edge-zone-0"})
    assert len(boxes(browser, ".flow")) == len(served)
    assert set(browser.evaluate("shown('.place:not(.faded)').map((e) => e.textContent)")) == served
    browser.press("Escape")
    assert len(lit()) == 30 and browser.evaluate("one('select').value") == ""


def test_the_page_reads_the_same_without_javascript(browser):
    def figures():
        return browser.texts("#finding, .figures dd, #services td, #nodes td, .map text")

    browser.show(report(5, "even"))
    with_script = figures()
    browser.show(report(5, "even"), scripts=False)
    assert figures() == with_script and len(with_script) > 50
    assert browser.texts("button, select") == []


@pytest.mark.parametrize("width", [DESK, PHONE, PAPER])
def test_odd_and_long_names_stay_text_and_can_be_picked(browser, width):
    market, plan, _ = network(5, "even")
    name = "</script><img src=x>'&" + "w" * 200
    market, plan = (
        type(each).model_validate_json(
            each.model_dump_json().replace("app-0", name).replace("zone-1", name)
        )
        for each in (market, plan)
    )
    browser.show(render_page(market, plan, title=name, notice=name), width)
    browser.evaluate("all('#services tbody button')[0].click()")
    assert browser.text("#picked h2") == f"Service {name}"
    assert_nothing_is_cut_off(browser, width)


def test_no_script_runs_but_the_pages_own(browser):
    added = "<script>document.title = 'changed'</script></body>"
    with serving(report(5, "even").replace("</body>", added)) as url:
        browser.visit(url)
    assert browser.evaluate("document.title") == "even · Edgefare" and browser.texts("button")
    assert "Content Security Policy" in browser.errors.pop()
