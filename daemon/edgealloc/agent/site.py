"""The agent's HTTP: `/admit` for a proxy in front of the service, and the probes and metrics of the agent itself."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping

from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.client import Server
from edgealloc.system.http import header_value
from edgealloc.system.metrics_site import metrics_site

from .checks import Checks

_WAIT_S, _RECONNECT_S = 1.0, 3.0  # for a user to show on the roster: usually, and while the broker is being sought
_BURST_S = 1.0  # so much of a user's rate may come at once


class Site:
    """The routes, and who may use them."""

    def __init__(self, server: Server, checks: Checks, rates: Mapping[str, float]) -> None:
        """`rates` has the requests a second that one user may make, by level."""
        self._server, self._checks, self._rates = server, checks, rates
        self._admissions = Counter(admitted=0, refused=0, limited=0)
        self._paid_until: dict[str, float] = {}  # each request of a user moves this on by the time that it is worth

    def application(self, token: str | None) -> web.Application:
        app = metrics_site(self, token)
        app.router.add_get("/admit/{user:.*}", self._admit)
        app.router.add_get("/readyz", self._readiness)
        return app

    async def _admit(self, request: web.Request) -> web.Response:
        user = request.match_info["user"]
        if (level := await self._server.admit(user, _WAIT_S if self._server.current else _RECONNECT_S)) is None:
            self._admissions["refused"] += 1
            raise web.HTTPForbidden(text="this user is not assigned to this server")
        if level in self._rates and not self._may_ask(user, self._rates[level]):
            self._admissions["limited"] += 1
            raise web.HTTPTooManyRequests(text=f"its level allows {self._rates[level]:g} requests a second")
        self._admissions["admitted"] += 1
        return web.Response(headers={"Edgealloc-Level": header_value(level)})

    def _may_ask(self, user: str, rate: float) -> bool:
        now = time.monotonic()
        if len(self._paid_until) > 2 * len(self._server.users) + 100:  # most of them have gone
            self._paid_until = {name: until for name, until in self._paid_until.items() if until > now}
        if (until := max(self._paid_until.get(user, now), now)) > now + _BURST_S:
            return False
        self._paid_until[user] = until + 1 / rate
        return True

    async def _readiness(self, _: web.Request) -> web.Response:
        if self._checks.healthy is False:
            return web.Response(text="the service is unhealthy\n", status=503)
        if not self._server.current:
            return web.Response(text="the daemon is away, or refuses its reports; see the log\n", status=503)
        return web.Response(text="ready\n")

    def collect(self) -> Iterable[Metric]:
        for name, text, value in (
            ("users", "Users on its roster.", len(self._server.users)),
            ("connected", "1 while its roster is current.", self._server.current),
            ("healthy", "1 while the probe succeeds.", self._checks.healthy),
            ("load", "The last reading.", self._checks.load),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"edgealloc_agent_{name}", text, value)
        admissions = CounterMetricFamily("edgealloc_agent_admissions", "Requests to /admit.", labels=["outcome"])
        for outcome, count in self._admissions.items():
            admissions.add_metric([outcome], count)
        yield admissions
