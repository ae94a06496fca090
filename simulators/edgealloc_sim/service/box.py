"""The example's service, which knows nothing of edgealloc but the name of one header.

It stands for a detector that looks at cameras' frames. It only models the work: a request waits for one of a few
workers, and then for as long as its level takes. Run it as `python -m edgealloc_sim.service.box HOST:PORT`.
"""

import argparse
import asyncio
import heapq
import random
import time

from aiohttp import web

WORKERS = 3
WORK_S = {"low": 0.015, "medium": 0.06, "high": 0.14}  # for one frame; each varies by a fifth either way
_LONGEST_QUEUE_S = 1.0  # beyond it, requests are refused


class Box:
    """One machine with the service on it. Its attributes can be changed while it runs."""

    def __init__(self, name: str, workers: int = WORKERS, speed: float = 1.0) -> None:
        self.name, self.speed = name, speed
        self.awake = asyncio.Event()  # cleared, it accepts connections and answers nothing
        self.awake.set()
        # If set, it chooses the level itself: high if a frame would wait less than the first, and then medium.
        self.own_limits_s: tuple[float, float] | None = None
        self._free_at = [0.0] * workers  # a heap
        self._booked_s = 0.0

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_route("*", "/{path:.*}", self._frame)
        return app

    def work(self, seconds: float) -> float:
        """Give the first free worker a job, and return how long it is until that is done."""
        now = time.monotonic()
        heapq.heapreplace(self._free_at, done_at := max(self._free_at[0], now) + seconds)
        self._booked_s += seconds
        return done_at - now

    async def _frame(self, request: web.Request) -> web.Response:
        size = len(await request.read())
        await self.awake.wait()
        if (wait_s := self._free_at[0] - time.monotonic()) > _LONGEST_QUEUE_S:
            return web.Response(status=503, text="busy\n")
        level = request.headers.get("Edgealloc-Level", "low")
        if self.own_limits_s:
            level = "high" if wait_s < self.own_limits_s[0] else "medium" if wait_s < self.own_limits_s[1] else "low"
        if level not in WORK_S:
            return web.Response(status=400, text=f"the level must be one of {', '.join(WORK_S)}\n")
        await asyncio.sleep(self.work(WORK_S[level] * random.uniform(0.8, 1.2) / self.speed))
        return web.json_response({"server": self.name, "level": level, "bytes": size})

    async def _health(self, _: web.Request) -> web.Response:
        await self.awake.wait()
        return web.Response(text="ok\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        await self.awake.wait()
        now = time.monotonic()
        busy_s = self._booked_s - sum(max(free_at - now, 0) for free_at in self._free_at)
        return web.Response(text=f"# TYPE busy_seconds_total counter\nbusy_seconds_total {busy_s:.6f}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", metavar="HOST:PORT")
    parser.add_argument("--name", help="given in each answer; by default the address")
    parser.add_argument("--workers", type=int, default=WORKERS)
    parser.add_argument("--speed", type=float, default=1.0, help="0.5 makes each frame take twice as long")
    flags = parser.parse_args()
    host, _, port = flags.address.rpartition(":")
    if not (host and port.isdecimal() and flags.workers > 0 and flags.speed > 0):
        parser.error("give HOST:PORT, and numbers above 0")
    box = Box(flags.name or flags.address, flags.workers, flags.speed)
    web.run_app(box.application(), host=host, port=int(port), access_log=None)


if __name__ == "__main__":
    main()
