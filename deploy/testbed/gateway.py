"""The loopback URL: carries each connection to the leading controller, and nowhere else.

Run as: python3 gateway.py LISTENING-DESCRIPTOR PORT CONTROLLER..., in the management namespace.
"""

import asyncio
import socket
import sys
from contextlib import suppress

PORT, CONTROLLERS = int(sys.argv[2]), sys.argv[3:]


async def leads(address: str) -> bool:
    with suppress(OSError, asyncio.TimeoutError):
        reader, writer = await asyncio.wait_for(asyncio.open_connection(address, PORT), 0.5)
        try:
            writer.write(b"GET /healthz HTTP/1.0\r\n\r\n")
            return b" 200 " in await asyncio.wait_for(reader.readline(), 0.5)
        finally:
            writer.close()
    return False


async def leader() -> str:
    for address in CONTROLLERS[:-1]:
        if await leads(address):
            return address
    return CONTROLLERS[-1]


async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(65536):
        writer.write(data)
        await writer.drain()
    writer.write_eof()


async def carry(client_reader: asyncio.StreamReader, client_writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        reader, writer = await asyncio.open_connection(await leader(), PORT)
        try:
            await asyncio.gather(copy(client_reader, writer), copy(reader, client_writer))
        finally:
            writer.close()
    client_writer.close()


async def serve() -> None:
    server = await asyncio.start_server(carry, sock=socket.socket(fileno=int(sys.argv[1])))
    await server.serve_forever()


asyncio.run(serve())
