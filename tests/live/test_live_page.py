"""The daemon's live page in headless Chromium, while the daemon plans, fails and stops."""

import threading
from contextlib import closing

import pytest

from edgefare.adapters.web import Response, WebServer
from edgefare.cli import pages
from tests.daemon.rig import Rig
from tests.live.browser import DESK, PHONE, TIMEOUT_SECONDS
from tests.live.test_report_page import assert_nothing_is_cut_off


class Served(Rig):
    def start(self, port=0):
        settings = self.settings.model_copy(update={"http_port": port})
        self.server = pages.serve(settings, self.status, self.clock)


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(pages, "REFRESH_SECONDS", 0.1)
    rig = Served()
    rig.start()
    yield rig
    rig.server.close()


def wait_for_period(browser, period):
    browser.wait_for(f"one('h1').innerText.endsWith('period {period.number}')")


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_an_update_leaves_the_reader_where_they_were(browser, rig, width):
    rig.step()
    browser.visit(rig.server.url, width)
    browser.click("#services tr[data-key=games] button")
    browser.click("#points summary")
    browser.click("#services thead th:nth-child(3) button")
    assert browser.texts("#services tbody th") == ["video", "games"]
    place = browser.evaluate("""
        window.focused = one("#services tr[data-key=games] button");
        focused.focus();
        getSelection().selectAllChildren(one("#services .key"));
        one("#services").scrollIntoView();
        box(one("#services")).top""")

    rig.demand(23)
    rig.send("node-status", node="east", status="down")
    rig.step()
    wait_for_period(browser, rig.next_period())
    assert browser.texts("#services tbody th") == ["games", "video"]
    assert browser.evaluate("document.activeElement === focused")
    assert browser.evaluate("box(one('#services')).top") == pytest.approx(place, abs=2)
    assert browser.evaluate("getSelection().toString()").startswith("A delay limit")
    assert browser.evaluate("one('select').value") == "service:games"
    assert "Service games It needs 23.0 vCPU" in browser.text("#picked")
    assert len(browser.texts(".flow")) == len(rig.status.period.plan.services["games"].vcpu)
    assert len(browser.texts("#points tbody th")) == 2

    assert browser.text("#nodes-on") == "2 of 3" and "Failed: east." in browser.text("#alerts")
    assert browser.text("#nodes tbody tr:first-child").startswith("2east failed")
    assert browser.text(".node.failed .name") == "east · failed"
    assert_nothing_is_cut_off(browser, width)


def test_the_page_waits_for_a_plan_says_when_the_daemon_has_stopped_and_recovers(browser, rig):
    browser.visit(rig.server.url)
    browser.evaluate("window.sameDocument = true")
    assert "Kafka does not answer" in browser.text("#alerts")
    wait_for_period(browser, rig.step())
    browser.wait_for("!one('#alerts p, #offline')")
    rig.step(150)
    browser.wait_for("one('#age').innerText === '2 min'")
    profit, port = browser.text("#profit"), rig.server.server_port

    rig.server.close()
    browser.wait_for("one('#offline')")
    assert "The daemon does not answer" in browser.text() and browser.text("#profit") == profit
    browser.evaluate("const now = Date.now; Date.now = () => now() + 3 * 3600e3")
    browser.wait_for("one('#age').innerText === '3 h' && one('#offline span').innerText === '3 h'")

    # A proxy in front of the daemon may answer in its place.
    asked = threading.Semaphore(0)
    proxy = {"/": lambda: asked.release() or Response(200, b"<h1>Sign in</h1>", pages.HTML)}
    with closing(WebServer("127.0.0.1", port, proxy)):
        for _ in range(2):  # by its second request, the page has dealt with the first answer
            assert asked.acquire(timeout=TIMEOUT_SECONDS)
            assert browser.text("#offline") and browser.text("#profit") == profit

    rig.start(port)
    browser.wait_for("!one('#offline') && one('#age').innerText === '2 min'")
    wait_for_period(browser, rig.next_period())
    assert browser.evaluate("window.sameDocument")
    assert set(browser.requests) == {f"{rig.server.url}/"}


def test_the_page_loads_anew_once_the_daemon_has_been_upgraded(browser, rig, monkeypatch):
    browser.visit(rig.server.url)
    html = pages.LivePage.html
    monkeypatch.setattr(
        pages.LivePage, "html", lambda *args: html(*args).replace("14px/1.45", "15px/1.45")
    )
    browser.wait_for("document.body && getComputedStyle(document.body).fontSize === '15px'")
    assert browser.text("#plan") == "No plan has been made yet."
