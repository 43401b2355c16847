"""Connections while the memcached servers die, restart empty, or are all gone."""

import re

from harness import wait_for, web

CONNECTIONS = 30


def records(store):
    with store.connect(store.address, 11211) as connection:
        connection.sendall(b"stats\r\nquit\r\n")
        return int(re.search(r"curr_items (\d+)", connection.makefile().read())[1])


def wait_for_metric(tb, name, value):
    for node in tb.l7s:
        wait_for(lambda: node.metric(name) == value, f"{name} of {node} to be {value}")


def wait_for_repair(tb, stores_up):
    wait_for_metric(tb, "tutti_tcpstore_server_up", stores_up)
    wait_for_metric(tb, "tutti_tcpstore_repairing", 0)


def open_connections(tb):
    service = web.http_service(tb, [tb.nginx(), tb.nginx()], instances=3)
    wait_for_repair(tb, 3)
    connections = [web.connect(service) for _ in range(CONNECTIONS)]
    assert_alive(connections)
    return service, connections


def assert_alive(connections):
    assert all(web.ask(connection).status == 200 for connection in connections)


def assert_outlive_their_instances(tb, connections):
    before = tb.l7s[2].metric("tutti_l7_takeovers_total")
    for node in tb.l7s[:2]:
        node.fail()
    assert_alive(connections)
    assert tb.l7s[2].metric("tutti_l7_takeovers_total") > before


def test_records_are_copied_again_as_each_store_restarts_empty(tb):
    _, connections = open_connections(tb)
    for store in tb.stores:
        losses = [node.metric("tutti_tcpstore_server_losses_total") for node in tb.l7s]
        store.restart(kill=True)
        for node, n in zip(tb.l7s, losses):
            wait_for(lambda: node.metric("tutti_tcpstore_server_losses_total") > n, "the loss")
        wait_for_repair(tb, 3)
    assert_outlive_their_instances(tb, connections)


def test_records_move_as_stores_go_dark_one_after_another(tb):
    service, connections = open_connections(tb)
    for stores_up, store in (2, tb.stores[0]), (1, tb.stores[1]):
        store.fail()
        connections += (more := [web.connect(service) for _ in range(5)])
        assert_alive(more)
        wait_for_repair(tb, stores_up)
    assert_outlive_their_instances(tb, connections)


def test_traffic_flows_with_no_store_and_is_protected_again_later(tb):
    service, connections = open_connections(tb)
    for store in tb.stores:
        store.kill()
    wait_for_repair(tb, 0)
    wait_for_metric(tb, "tutti_tcpstore_protected", 0)
    assert all("will not outlive this instance" in node.log() for node in tb.l7s)
    connections += [web.connect(service) for _ in range(CONNECTIONS)]
    assert_alive(connections)

    for store in tb.stores:
        store.start()
    wait_for_repair(tb, 3)
    wait_for_metric(tb, "tutti_tcpstore_protected", 1)
    assert_outlive_their_instances(tb, connections)


def test_records_are_deleted_at_close(tb):
    def stored():
        return sum(map(records, tb.stores))

    _, connections = open_connections(tb)
    while_open = stored()
    for connection in connections:
        connection.close()
    wait_for(lambda: stored() <= while_open - 4 * CONNECTIONS, "two copies of two records to go")
