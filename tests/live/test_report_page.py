"""The report in headless Chromium: what it draws, and that it asks for nothing else."""

import html
import json
import re
import shutil
import subprocess
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from edgefare.adapters.files import read_market
from edgefare.adapters.report import render_page
from edgefare.optimizer import solve

# The report may run no script, so a page around it takes the measurements.
FRAME = """<iframe src="/report" style="width:%dpx;height:900px;border:0" onload="
  const page = this.contentDocument, all = s => [...page.querySelectorAll(s)];
  const box = e => e.getBoundingClientRect(), picture = box(all('#network svg')[0]);
  const inside = b => b.left >= picture.left - 1 && b.right <= picture.right + 1
    && b.top >= picture.top - 1 && b.bottom <= picture.bottom + 1;
  document.body.textContent = JSON.stringify({
    title: page.querySelector('h1').innerText,
    profit: page.querySelector('#profit').innerText,
    nodes: all('rect.on').filter(e => box(e).width > 3 && inside(box(e))).length,
    flows: all('.flow').filter(e => e.getTotalLength() > 10).length,
    loads: all('#nodes .bar').map(e => box(e).width / box(e.parentNode).width),
    limits: all('#services .limit').length,
    changes: all('#changes li').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    fetched: this.contentWindow.performance.getEntriesByType('resource').map(e => e.name),
  });"></iframe>"""


@pytest.fixture(scope="module")
def europe():
    source = read_market(Path(__file__).parents[2] / "examples/europe/market.yaml")
    return source, solve(source.market, "avg"), solve(source.market, "flat")


def measured(report, width, folder, frame=FRAME):
    pages, asked = {"/": frame % width, "/report": report}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.end_headers()
            self.wfile.write(pages.get(self.path, "").encode())

    browser = shutil.which("chromium") or shutil.which("google-chrome")
    assert browser, "this test needs Chromium: apt-get install chromium"
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        command = [browser, *flags, f"--user-data-dir={folder}", "--dump-dom", address]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        server.shutdown()
    assert set(asked) - {"/favicon.ico"} == set(pages)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.parametrize("width", [1320, 390])
def test_the_page_draws_the_plan_from_itself_alone(europe, width, tmp_path):
    source, before, plan = europe
    title = '<img src="/tracker">'
    history = [(datetime(2026, 1, 1, 9, n, tzinfo=UTC), p) for n, p in enumerate((before, plan))]
    report = render_page(
        source.market, plan, title=title, history=history, geography=source.geography
    )
    seen = measured(report, width, tmp_path)
    assert (seen["title"], seen["profit"]) == (title, f"{plan.profit:.4f}")
    assert (seen["fetched"], seen["overflow"]) == ([], 0)
    assert (seen["nodes"], seen["limits"]) == (len(plan.prices), len(plan.services))
    assert seen["flows"] > 10 and seen["changes"] > 0
    loads = [
        sum(share.vcpu.get(node.name, 0) for share in plan.services.values()) / node.vcpu
        for node in source.market.nodes
        if node.name in plan.prices
    ]
    assert seen["loads"] == pytest.approx(loads, abs=0.01)
