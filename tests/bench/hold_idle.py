"""Opens HTTP connections, makes one request on each, prints a line, and holds them until killed.

usage: hold_idle.py ADDRESS PORT COUNT
"""

import resource
import signal
import socket
import struct
import sys

BURST = 20


def open_burst(target):
    burst = [socket.create_connection(target, timeout=30) for _ in range(BURST)]
    for connection in burst:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    for connection in burst:
        assert connection.recv(4096).startswith(b"HTTP/1.1 200")
    return burst


if __name__ == "__main__":
    address, port, count = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_NOFILE, (int(count) + 100,) * 2)
    held = [open_burst((address, int(port))) for _ in range(int(count) // BURST)]
    print("open", flush=True)
    signal.pause()
