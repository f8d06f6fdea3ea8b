"""An https API that answers every GET after 50 ms, and takes little of the processor from what is measured."""

import asyncio
import json
import ssl
import sys
from contextlib import suppress

DELAY = 0.05


async def serve(reader, writer):
    """Answer each request on one connection, until the client closes it."""
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while head := await reader.readuntil(b"\r\n\r\n"):
            await asyncio.sleep(DELAY)
            id = head.split()[1].decode().rpartition("/")[2]
            body = json.dumps({"messageId": id, "status": "delivered", "to": {"phoneNumber": "447700900000"}})
            writer.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
    writer.close()


async def main(port, certificate):
    """Listen on loopback. `certificate` is a file that holds the key too."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    server = await asyncio.start_server(serve, "127.0.0.1", port, backlog=512, ssl=context)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), sys.argv[2]))
