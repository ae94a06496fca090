"""Very many idle devices. Each is a bare socket that has connected and subscribed, so that they cost us little."""

import asyncio
import contextlib
import resource
from collections.abc import AsyncIterator, Sequence

from edgealloc.system.errors import EdgeallocError

_AT_ONCE = 50
_CONNECT, _SUBSCRIBE = 0x10, 0x82


def _text(words: str) -> bytes:
    return len(words).to_bytes(2) + words.encode()


def _packet(kind: int, body: bytes) -> bytes:
    """The body is under 128 bytes."""
    return bytes([kind, len(body)]) + body


@contextlib.asynccontextmanager
async def connected_devices(ports: Sequence[int], topics: Sequence[str]) -> AsyncIterator[None]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= most < len(topics) + 200:
        raise EdgeallocError(f"{len(topics)} devices need more open files than the limit of {most}; raise it")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    writers: list[asyncio.StreamWriter] = []

    async def connect(number: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", ports[number % len(ports)])
        writers.append(writer)
        writer.write(_packet(_CONNECT, _text("MQTT") + bytes([4, 2, 2, 88]) + _text(f"crowd-{number}")))
        if (await reader.readexactly(4))[3]:
            raise EdgeallocError("the broker turned a device away")
        writer.write(_packet(_SUBSCRIBE, b"\0\1" + _text(topics[number]) + b"\0"))
        await reader.readexactly(5)

    try:
        for start in range(0, len(topics), _AT_ONCE):
            await asyncio.wait_for(asyncio.gather(*map(connect, range(start, min(start + _AT_ONCE, len(topics))))), 60)
        yield
    finally:
        for writer in writers:
            writer.close()
