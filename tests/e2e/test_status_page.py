"""The status page, in Chromium, against the live controller."""

import json
import socket

import pytest

from harness.browser import Browser

PAGE = "http://127.0.0.1:9480/"
HOSTILE = "<img/src=x/onerror=window.hacked=1>\"'</td><script>window.hacked=1</script>"


def new_token(tb, role, **fields):
    name = f"{role}-{tb.unique()}"
    tb.defer(tb.api, "DELETE", f"/v1/tokens/{name}")
    return tb.api("POST", "/v1/tokens", {"name": name, "role": role, **fields})["token"]


@pytest.fixture
def browser(tb):
    browser = Browser(tb.controllers[0])
    browser.resize(1440, 1000)
    yield browser
    assert not browser.evaluate("window.hacked")
    assert not browser.complaints
    assert all(url.startswith(PAGE) for url in browser.requests)


def test_the_page_follows_the_site(tb, browser):
    first, second = tb.echoes(2)
    service = tb.service([first, second])
    browser.open(f"{PAGE}#token={new_token(tb, 'viewer')}")
    browser.wait_for_text(".software .chip", service.name)
    browser.wait_for_text(".health", "2/2")
    assert browser.evaluate("location.href") == PAGE
    assert len(browser.texts(".switch")) == len(tb.switches)
    assert len(browser.texts("#links path")) == len(tb.api("GET", "/v1/topology")["links"])

    service.migrate("agg-2-0")
    second.stop()
    browser.wait_for_text(".health", "1/2")
    tb.traffic(service, connections=20, interval_ms=20, size=4096)
    browser.wait_for_text('[data-switch="agg-2-0"] .chip', service.name)
    browser.wait_for_text('[data-switch="agg-2-0"] .meter[title="1 of 512 tunnel entries"]')
    browser.wait_for_text("#links .busy", "agg-2-0")
    browser.wait_for_text("#events li", "agg-2-0")

    browser.click(".service")
    browser.wait_for_text(".detail tr", f"{second.endpoint()}{second.node}down")
    browser.type("#filter", "no such name")
    browser.wait_for_text("#services", "No service matches")

    tb.controllers[0].stop()
    browser.wait_for_text("#pulse", "does not answer")
    tb.controllers[0].start()
    browser.wait_for_text("#pulse", "Live")


def test_a_token_decides_what_is_shown(tb, browser):
    service = tb.service(tb.echoes(1))
    browser.open(PAGE)
    browser.wait_for_text("#gate")
    browser.type("#token", "wrong")
    browser.click("#gate button")
    browser.wait_for_text("#refusal", "does not accept")
    assert not browser.texts("#site")

    browser.type("#token", new_token(tb, "tenant", tenant="default"))
    browser.click("#gate button")
    browser.wait_for_text(".service", service.name)
    assert not browser.texts("#fabric")

    browser.click("#leave")
    assert not browser.texts("#site")
    assert browser.evaluate("sessionStorage.length") == 0


def test_hostile_text_stays_text(tb, browser):
    service = tb.service([tb.nginx()], health={"type": "http", "path": f"/?{HOSTILE}"})
    browser.open(f"{PAGE}#token={tb.token}")
    with socket.socket(socket.AF_UNIX) as agent:
        agent.connect(str(tb.controllers[0].home / "api.sock"))
        agent.sendall(b"GET /v1/agent HTTP/1.1\r\nHost: tutti\r\nConnection: Upgrade\r\n"
                      b"Upgrade: tutti-agent/1\r\n\r\n")
        assert agent.recv(4096).startswith(b"HTTP/1.1 101")
        for message in ({"type": "hello", "name": "odd", "role": "host", "address": "10.0.0.99"},
                        {"type": "status", "problem": HOSTILE}):
            agent.sendall(json.dumps(message).encode() + b"\n")
        tb.defer(tb.api, "DELETE", "/v1/nodes/odd")
        browser.wait_for_text("#problems", HOSTILE)
    browser.wait_for_text("#events", HOSTILE)
    browser.click(f'.service[data-service="default/{service.name}"]')
    browser.wait_for_text(".detail", HOSTILE)
    assert browser.evaluate("document.querySelectorAll('main img, main script').length") == 0
    assert not browser.complaints

    # Were the page ever to try, the policy would stop it.
    assert "TrustedHTML" in browser.evaluate(
        "try { document.body.innerHTML = '<p>' } catch (error) { error.message }")
    browser.evaluate("0")
    browser.complaints.clear()
