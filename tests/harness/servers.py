"""Backends: ordinary programs that listen on their own address and port."""

import signal
from contextlib import suppress
from os import killpg

from .common import TOOLS, endpoint

NGINX = """\
daemon off;
master_process off;
user root;
pid {home}/nginx.pid;
error_log stderr error;
worker_rlimit_nofile 16384;
events {{ worker_connections 8192; }}
http {{
    access_log off;
    sendfile on;
    keepalive_requests 100000000;
    client_max_body_size 0;
    client_body_temp_path {home};
    proxy_temp_path {home};
    fastcgi_temp_path {home};
    uwsgi_temp_path {home};
    scgi_temp_path {home};
    {http}
    server {{
        listen {port} backlog=4096 {listen};
        listen [::]:{port} backlog=4096 {listen};
        root {root};
        dav_methods PUT;
        add_header X-Backend {name} always;
        add_header X-Client $remote_addr always;
        location = / {{ return 200 "{name} $remote_addr $remote_port\\n"; }}
        {server}
    }}
}}
"""


class Server:
    def __init__(self, node, name, port, argv, sockets=1):
        self.node, self.name, self.port, self.argv, self.sockets = node, name, port, argv, sockets
        self.start()

    def __repr__(self):
        return f"<{self.name}>"

    def start(self):
        self.process = self.node.serve(self.port, *self.argv, sockets=self.sockets)

    def stop(self):
        with suppress(ProcessLookupError):
            killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def endpoint(self, family=4):
        return endpoint(self.node.ip(family), self.port)

    def backend(self, family=4, **fields):
        """Its entry in a service's `backends`."""
        return {"address": self.node.ip(family), "port": self.port, **fields}


def echo(node, name, port):
    argv = [TOOLS / "echo", f"--name={name}", f"--port={port}", f"--address={node.address}",
            f"--address={node.address6}"]
    return Server(node, name, port, argv, sockets=2)


def nginx(node, name, port, root, listen="", server="", http=""):
    home = root / f"nginx-{name}"
    home.mkdir()
    (home / "nginx.conf").write_text(NGINX.format(
        home=home, name=name, port=port, root=root, listen=listen, server=server, http=http))
    return Server(node, name, port, ["nginx", "-e", "stderr", "-c", home / "nginx.conf"], sockets=2)
