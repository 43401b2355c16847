"""Servers' replies skip the muxes where a host agent can send them straight to the instance."""

import pytest

from harness import web

SIZE = 20_000_000


def download(tb, server, **fields):
    """Returns the share of the response that the muxes have carried."""
    content = tb.random_file("file", SIZE).read_bytes()
    service = web.http_service(tb, [server], **fields)
    assert web.ask_once(service, "/file").body == content
    return sum(smux.metric("tutti_smux_bytes_total", service=service.name)
               for smux in tb.smuxes) / SIZE


@pytest.mark.parametrize("tunnel", ["ipv4", "ipv6"])
def test_a_response_skips_the_muxes(tb, family, tunnel):
    tb.set(tunnel=tunnel)
    assert download(tb, tb.nginx(), family=family) < 0.5


def test_a_guest_has_the_shortcut_too(tb):
    assert download(tb, tb.nginx(tb.hosts[0].guest())) < 0.5


def test_a_server_with_no_agent_replies_through_the_muxes(tb, family):
    assert download(tb, tb.nginx(tb.stores[0]), family=family) >= 1


def test_a_blocked_shortcut_costs_only_the_first_attempt(tb):
    server = tb.nginx()
    for instance in tb.l7s:
        tb[instance.rack].nft("ip", f"""chain forward {{
            type filter hook forward priority 0; ip saddr {server.node.address} udp dport 4789 drop;
        }}""")
    assert download(tb, server) >= 1


def test_batches_are_cut_up_for_a_link_without_offloads(tb, family):
    for core in tb.of_role("core"):
        offload = ["ethtool", "-K", tb.client.name, "tx"]
        tb.defer(core.run, *offload, "on")
        core.run(*offload, "off")
    assert download(tb, tb.nginx(), family=family) < 0.5
