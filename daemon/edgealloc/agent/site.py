"""The agent's HTTP: `/admit` for a proxy in front of the service, and the probes and metrics of the agent itself."""

from collections import Counter
from collections.abc import Iterable

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.client import Server
from edgealloc.system.http import error_response, has_bearer, unauthorized

from .checks import Checks


class Site:
    """The routes, and who may use them."""

    def __init__(self, server: Server, checks: Checks) -> None:
        self._server, self._checks = server, checks
        self._admissions = Counter(admitted=0, refused=0)

    def application(self, token: str | None) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            try:
                if token is not None and request.path not in ("/healthz", "/readyz") and not has_bearer(request, token):
                    raise unauthorized("a token is needed: send Authorization: Bearer TOKEN")
                response = await handler(request)
            except web.HTTPException as error:
                response = error_response(error)
            response.headers["Cache-Control"] = "no-store"
            return response

        app = web.Application(middlewares=[guard])
        app.router.add_get("/admit/{user:.*}", self._admit)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        app.router.add_get("/metrics", self._metrics)
        return app

    async def _admit(self, request: web.Request) -> web.Response:
        level = await self._server.admit(request.match_info["user"])
        self._admissions["refused" if level is None else "admitted"] += 1
        if level is None:
            raise web.HTTPForbidden(text="this user is not assigned to this server")
        return web.Response(headers={"Edgealloc-Level": level})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        if self._checks.healthy is False:
            return web.Response(text="the service is unhealthy\n", status=503)
        if not self._server.current:
            return web.Response(text="no current roster from the daemon\n", status=503)
        return web.Response(text="ready\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self), headers={"Content-Type": "text/plain; version=0.0.4"})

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
