"""A gRPC server that reverses a stream of messages, or a client that counts its right answers.

usage: grpc_peer.py serve|call ADDRESS:PORT CERTIFICATE KEY
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc


def serve(address, certificate, key):
    reverse = grpc.stream_stream_rpc_method_handler(lambda inputs, _: (i[::-1] for i in inputs))
    server = grpc.server(ThreadPoolExecutor(2),
                         [grpc.method_handlers_generic_handler("Test", {"Reverse": reverse})])
    server.add_secure_port(address, grpc.ssl_server_credentials([(key, certificate)]))
    server.start()
    server.wait_for_termination()


def call(address, certificate, _key):
    channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(certificate),
                                  [("grpc.ssl_target_name_override", "rpc.example")])
    messages = [b"%d." % n * 2000 for n in range(100)]
    replies = channel.stream_stream("/Test/Reverse")(iter(messages), timeout=20)
    print(sum(reply == message[::-1] for reply, message in zip(replies, messages)))


if __name__ == "__main__":
    role, address, *paths = sys.argv[1:]
    {"serve": serve, "call": call}[role](address, *(Path(path).read_bytes() for path in paths))
