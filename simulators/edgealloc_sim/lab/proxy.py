"""A TCP relay on loopback whose connections can be slow, be cut, or fall silent without closing."""

import asyncio
import contextlib
import math
from typing import Self

from .ports import free_port


class Proxy:
    """Stands between a client and a port, to make the network fail."""

    def __init__(self, target_port: int, bytes_per_s: float = math.inf) -> None:
        self._bytes_per_s = bytes_per_s  # in each direction of each connection
        self.target_port, self.port = target_port, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.refusing = False
        self._open: set[asyncio.StreamWriter] = set()
        self._silent: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.cut()
        await asyncio.sleep(0.01)

    def cut(self) -> None:
        for writer in self._open:
            writer.transport.abort()
        self._open.clear()
        self._silent.clear()

    def silence(self) -> None:
        """Swallow everything on the present connections, their closing included."""
        self._silent |= self._open

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            if self.refusing:
                raise ConnectionRefusedError
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
        except OSError:
            writer.transport.abort()
            return
        self._open |= {writer, far_writer}
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError):
            while (data := await reader.read(int(min(1 << 16, self._bytes_per_s / 20)))) and not writer.is_closing():
                if writer not in self._silent:
                    writer.write(data)
                    await writer.drain()
                    await asyncio.sleep(len(data) / self._bytes_per_s)
        if writer not in self._silent:
            self._open.discard(writer)
            writer.close()
