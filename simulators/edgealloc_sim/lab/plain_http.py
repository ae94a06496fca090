"""HTTP over plain sockets, which leaves more of the machine to what is measured than a client library would."""

import asyncio
import contextlib


class PlainHttp:
    """Asks one loopback port, and keeps its connections for the next request."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []

    async def ask(self, line: str, body: bytes, headers: str = "") -> tuple[int, bytes]:
        """Return the answer's status and body. `line` is a method and a path."""
        while self._idle and self._idle[-1][0].at_eof():
            self._idle.pop()[1].close()
        reader, writer = self._idle.pop() if self._idle else await asyncio.open_connection("127.0.0.1", self._port)
        request = f"{line} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {len(body)}\r\n\r\n"
        with contextlib.ExitStack() as closing:
            closing.callback(writer.close)
            writer.write(request.encode() + body)
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0]))
            if b"Connection: close" not in head:
                closing.pop_all()
                self._idle.append((reader, writer))
        return int(head.split(maxsplit=2)[1]), body

    def close(self) -> None:
        for _, writer in self._idle:
            writer.close()
