"""Streams at the bit rate of each user's level, and refuses anyone who is not on its roster."""

import asyncio
import contextlib
import sys

from aiohttp import web

from edgealloc.client import Server

KBIT_S = {"W1": 400, "W2": 1200, "W3": 3000}
CHUNK_S = 0.1


async def main(name: str, port: int, broker: str) -> None:
    capacity = {"cpu": 16, "ram": 24, "storage": 20, "bandwidth": 26}
    agent = Server(name, broker, capacity=capacity, endpoint=f"127.0.0.1:{port}", heartbeat_s=1, drain_s=10)

    async def stream(request: web.Request) -> web.StreamResponse:
        user = request.match_info["user"]
        if not await agent.admit(user):
            raise web.HTTPForbidden(text="not on this server's roster")
        response = web.StreamResponse()
        await response.prepare(request)
        with contextlib.suppress(ConnectionError):
            while level := await agent.admit(user, timeout=0):
                await response.write(b"." * int(KBIT_S[level] * 125 * CHUNK_S) + b"\n")
                await asyncio.sleep(CHUNK_S)
        return response

    app = web.Application()
    app.router.add_get("/stream/{user}", stream)
    runner = web.AppRunner(app, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()  # before the daemon sends anyone here
    try:
        async with agent:
            await asyncio.Future()  # until Ctrl-C, which drains first
    finally:
        await runner.cleanup()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
