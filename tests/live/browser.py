"""Headless Chromium, driven by the DevTools protocol over a pair of pipes."""

import base64
import json
import os
import select
import shutil
import subprocess
import time
from contextlib import closing, contextmanager

from edgefare.adapters.web import Response, WebServer

DESK, PHONE, PAPER = 1320, 390, 700
TIMEOUT_SECONDS = 120
FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"),
    *("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"),
    *("--remote-debugging-pipe", "--hide-scrollbars"),
)
HELPERS = """
  const all = (selector) => [...document.querySelectorAll(selector)];
  const shown = (selector) =>
    all(selector).filter((each) => each.checkVisibility() && each.getClientRects().length);
  const one = (selector) => shown(selector)[0];
  const box = (element) => element.getBoundingClientRect();
"""


class Browser:
    """One tab. `requests` and `errors` hold what has happened since the last page was opened."""

    def __init__(self, profile):
        program = shutil.which("chromium") or shutil.which("google-chrome")
        assert program, "this test needs Chromium: apt-get install chromium"
        # Chromium reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program]
        self._process = subprocess.Popen(
            [*command, *FLAGS, f"--user-data-dir={profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self._unread, self._number, self._session = b"", 0, {}
        self.requests, self.errors, self._loaded = [], [], False
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def call(self, method, **params):
        self._number += 1
        message = {"id": self._number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], TIMEOUT_SECONDS)[0], "no answer"
            chunk = os.read(self._process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        text, _, self._unread = self._unread.partition(b"\0")
        match message := json.loads(text):
            case {"method": "Network.requestWillBeSent", "params": {"request": {"url": url}}}:
                self.requests += [] if url.startswith("data:") else [url]
            case {"method": "Runtime.exceptionThrown", "params": details}:
                self.errors.append(details)
            case {"method": "Log.entryAdded", "params": {"entry": {"source": "security"} as entry}}:
                self.errors.append(entry["text"])
            case {"method": "Page.loadEventFired"}:
                self._loaded = True
        return message

    def visit(self, url, width=DESK, *, scripts=True):
        """At the width `PAPER`, the page is laid out for print."""
        screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)
        self.call("Emulation.setEmulatedMedia", media="print" if width == PAPER else "screen")
        self.call("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.requests, self.errors, self._loaded = [], [], False
        self.call("Page.navigate", url=url)
        while not self._loaded:
            self._receive()

    def show(self, html, width=DESK, *, scripts=True):
        """Open a page that must need nothing but itself."""
        with serving(html) as url:
            self.visit(url, width, scripts=scripts)
        assert (self.requests, self.errors) == ([url], [])

    def evaluate(self, code):
        """The value of the last statement of some JavaScript, which may use the `HELPERS`."""
        expression = f"{{ {HELPERS} {code} }}"
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer["result"]
        return answer["result"].get("value")

    def texts(self, selector):
        """Of the elements that are shown, with white space collapsed."""
        found = self.evaluate(f"shown({selector!r}).map((e) => e.innerText ?? e.textContent)")
        return [" ".join(text.split()) for text in found]

    def text(self, selector="body"):
        return " ".join(self.texts(selector))

    def wait_for(self, condition):
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not self.evaluate(f"Boolean({condition})"):
            assert time.monotonic() < deadline, f"never true: {condition}\n{self.text()}"
            time.sleep(0.05)

    def click(self, selector):
        x, y = self.evaluate(
            f"""const target = one({selector!r});
            target.scrollIntoView({{ block: "center" }});
            [box(target).x + box(target).width / 2, box(target).y + box(target).height / 2]"""
        )
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def press(self, key):
        code = {"Tab": 9, "Enter": 13, "Escape": 27, "ArrowDown": 40}[key]
        stroke = {"key": key, "windowsVirtualKeyCode": code}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" * (key == "Enter"), **stroke)
        self.call("Input.dispatchKeyEvent", type="keyUp", **stroke)

    def screenshot(self, path, top=0, height=None):
        page = self.call("Page.getLayoutMetrics")["cssContentSize"]
        clip = page | {"y": top, "height": min(height or 10**6, page["height"] - top), "scale": 1}
        picture = self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(picture["data"]))


@contextmanager
def serving(html):
    page = Response(200, html.encode(), "text/html; charset=utf-8")
    with closing(WebServer("127.0.0.1", 0, {"/": lambda: page})) as server:
        yield f"{server.url}/"
