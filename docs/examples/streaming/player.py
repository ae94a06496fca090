"""Follows its assignment, and plays from whichever server that names."""

import asyncio
import contextlib
import time

import aiohttp

from edgealloc.client import watch

BUFFER_S = 1.0  # a longer wait for the next chunk is a stall


class Player:
    def __init__(self, user: str) -> None:
        self.user, self.place, self.kbit_s = user, "waiting", 0
        self.refused, self.stalled_s = 0, 0.0
        self.last_chunk: float | None = None

    async def run(self, broker: str) -> None:
        endpoint, streaming = None, asyncio.create_task(asyncio.sleep(0))
        try:
            async for assignment in watch(self.user, broker):
                self.place = f"{assignment.server} {assignment.level}" if assignment and assignment.server else "cloud"
                if endpoint != (endpoint := assignment and assignment.endpoint):  # a new level needs no new request
                    streaming.cancel()
                    streaming = asyncio.create_task(self._stream(endpoint))
        finally:
            streaming.cancel()

    async def _stream(self, endpoint: str | None) -> None:
        while endpoint:
            with contextlib.suppress(aiohttp.ClientError):
                async with aiohttp.request("GET", f"http://{endpoint}/stream/{self.user}") as response:
                    self.refused += response.status == 403
                    while response.ok and (chunk := await response.content.readline()):
                        self._play(chunk)
            await asyncio.sleep(0.2)

    def _play(self, chunk: bytes) -> None:
        now = time.monotonic()
        self.stalled_s += max(0.0, now - (self.last_chunk or now) - BUFFER_S)
        self.last_chunk, self.kbit_s = now, len(chunk) * 8 // 100
