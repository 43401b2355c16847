"""Backends that sleep rather than compute, and their clients, all in one event loop."""

import heapq
import itertools
import selectors
import socket
import struct
import time
from functools import partial

SIZE = struct.Struct("d")


class Loop:
    def __init__(self):
        self.selector, self.timers, self.order = selectors.EpollSelector(), [], itertools.count()

    def at(self, when, action):
        heapq.heappush(self.timers, (when, next(self.order), action))

    def once_readable(self, connection, action):
        def ready():
            self.selector.unregister(connection)
            action(connection)

        self.selector.register(connection, selectors.EVENT_READ, ready)

    def run(self, done, seconds):
        deadline = time.monotonic() + seconds
        while not done():
            assert (now := time.monotonic()) < deadline, "the requests did not all complete"
            while self.timers and self.timers[0][0] <= now:
                heapq.heappop(self.timers)[2]()
            for key, _ in self.selector.select(self.timers[0][0] - now if self.timers else 0.1):
                key.data()


class Sleeper:
    """Has `workers` that share their time evenly once there are more requests than workers.
    A request says how many seconds it takes one worker."""

    def __init__(self, loop, node, port, workers):
        self.loop, self.workers = loop, workers
        self.backend = {"address": node.address, "port": port}
        self.requests = []  # A heap, by the value of `progress` at which each is done.
        self.progress, self.updated, self.alarm = 0, time.monotonic(), None
        self.listener = node.socket()
        self.listener.bind((node.address, port))
        self.listener.listen(1024)
        loop.selector.register(self.listener, selectors.EVENT_READ, self.accept)

    def accept(self):
        self.loop.once_readable(self.listener.accept()[0], self.begin)

    def speed(self):
        return min(1, self.workers / max(len(self.requests), 1))

    def catch_up(self):
        """Works up to now, so that a late wake-up delays replies but costs no capacity."""
        now = time.monotonic()
        while self.requests and (due := self.next_due()) <= now:
            self.progress, _, connection = heapq.heappop(self.requests)
            self.updated = due
            connection.close()
        self.progress += (now - self.updated) * self.speed()
        self.updated = now

    def next_due(self):
        return self.updated + (self.requests[0][0] - self.progress) / self.speed()

    def set_alarm(self):
        self.alarm = self.next_due() if self.requests else None
        if self.alarm:
            self.loop.at(self.alarm, partial(self.wake, self.alarm))

    def wake(self, alarm):
        if alarm == self.alarm:
            self.catch_up()
            self.set_alarm()

    def begin(self, connection):
        size, = SIZE.unpack(connection.recv(SIZE.size))
        self.catch_up()
        heapq.heappush(self.requests, (self.progress + size, connection.fileno(), connection))
        self.set_alarm()


def poisson_requests(random, rate, seconds, size):
    """A list of (start, size)."""
    starts = itertools.accumulate(random.expovariate(rate) for _ in itertools.count())
    return [(start, size()) for start in itertools.takewhile(lambda t: t < seconds, starts)]


def play(loop, client, services, requests, warm_up):
    """Sends each service the same requests, at the same times. Returns, for each service, the
    response times of those that start after the warm-up, in the order of their starts."""
    origin = time.monotonic()
    results = [[] for _ in services]

    def finish(times, start, begun, connection):
        assert connection.recv(1) == b""
        connection.close()
        times.append((start, time.monotonic() - begun))

    def send(service, times, start, size):
        begun, connection = time.monotonic(), socket.socket()
        connection.connect((service.vip, service.port))
        connection.send(SIZE.pack(size))
        loop.once_readable(connection, partial(finish, times, start, begun))

    for start, size in requests:
        for service, times in zip(services, results):
            loop.at(origin + start, partial(send, service, times, start, size))
    with client.inside():
        loop.run(lambda: all(len(times) == len(requests) for times in results),
                 requests[-1][0] + 30)
    return [[took for start, took in sorted(times) if start >= warm_up] for times in results]
