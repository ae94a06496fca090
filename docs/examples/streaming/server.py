"""An edge server. Whatever a player asks for, it gets the level that the roster gives it; a stranger gets nothing."""

import asyncio
import sys
from pathlib import Path

from aiohttp import web

import media
from edgealloc.client import Server


async def main(name: str, host: str, port: int, broker: str, folder: Path) -> None:
    # The handover is long, since a player hears of a move only when it next asks the gateway.
    agent = Server(name, broker, capacity={"kbit_s": 800}, endpoint=f"{host}:{port}", drain_s=20, handover_s=5)

    async def serve(request: web.Request) -> web.StreamResponse:
        if (level := await agent.admit(request.match_info["user"])) is None:
            raise web.HTTPForbidden(text="not on this server's roster")
        return media.answer(request, folder, level)

    app = web.Application()
    app.router.add_get(media.ROUTE, serve)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, host, port).start()  # before the daemon sends anyone here
    async with agent:
        await asyncio.Future()  # until SIGTERM, which drains first


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4], Path(sys.argv[5])))
