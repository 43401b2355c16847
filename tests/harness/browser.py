"""Headless Chromium inside a node of the testbed, driven over its DevTools pipe."""

import base64
import fcntl
import itertools
import json
import os
import subprocess

from .common import wait_for
from .node import kill_group

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--hide-scrollbars", "--remote-debugging-pipe"]


def move_to_3_and_4(*descriptors):
    copies = [fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, 5) for descriptor in descriptors]
    for number, copy in enumerate(copies, 3):
        os.dup2(copy, number)


class Browser:
    """One tab. `complaints` collects its exceptions and policy violations, and `requests` the
    URLs that it has asked for."""

    def __init__(self, node, *flags):
        bed = node.bed
        (its_input, commands), (replies, its_output) = os.pipe(), os.pipe()
        sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
        with node.inside():
            process = subprocess.Popen(
                ["chromium", *FLAGS, *sandbox, *flags,
                 f"--user-data-dir={bed.files}/chromium-{bed.unique()}"],
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                close_fds=False, start_new_session=True,
                preexec_fn=lambda: move_to_3_and_4(its_input, its_output))
        for descriptor in its_input, its_output:
            os.close(descriptor)
        for descriptor in commands, replies:
            bed.defer(os.close, descriptor)
        bed.defer(kill_group, process)

        self._commands, self._replies, self._unread = commands, replies, b""
        self._ids, self._session = itertools.count(1), {}
        self.complaints, self.requests = [], []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in "Log", "Runtime", "Network":
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(message).encode() + b"\0")
        while (reply := self._receive()).get("id") != message["id"]:
            self._note(reply.get("method"), reply.get("params"))
        assert "error" not in reply, reply
        return reply["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            self._unread += (data := os.read(self._replies, 1 << 20))
            assert data, "Chromium has ended"
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def _note(self, event, details):
        if event == "Network.requestWillBeSent":
            self.requests.append(details["request"]["url"])
        elif event == "Runtime.exceptionThrown" or (
                event == "Log.entryAdded" and details["entry"]["source"] == "security"):
            self.complaints.append(details)

    def open(self, url):
        result = self.call("Page.navigate", url=url)
        assert "errorText" not in result, result
        self.wait("document.readyState == 'complete'")

    def evaluate(self, expression):
        result = self.call("Runtime.evaluate", expression=expression, returnByValue=True,
                           awaitPromise=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def wait(self, expression):
        __tracebackhide__ = True
        return wait_for(lambda: self.evaluate(expression), expression, interval=0.05)

    def texts(self, selector):
        """Of the visible elements that match."""
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})]"
                             ".filter(e => e.checkVisibility()).map(e => e.textContent)")

    def wait_for_text(self, selector, text=""):
        __tracebackhide__ = True
        wait_for(lambda: any(text in found for found in self.texts(selector)),
                 f"{text!r} in {selector}", interval=0.05)

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def type(self, selector, text):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).focus()")
        self.call("Input.insertText", text=text)

    def resize(self, width, height, scale=1):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height,
                  deviceScaleFactor=scale, mobile=False)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))
