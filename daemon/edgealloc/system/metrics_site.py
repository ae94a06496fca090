"""The HTTP side of a small process, such as the agent: its metrics behind a token, and a probe."""

from collections.abc import Iterable
from typing import Protocol

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import Metric, generate_latest

from .http import error_response, has_bearer, unauthorized


class Collector(Protocol):
    """Whatever has metrics."""

    def collect(self) -> Iterable[Metric]: ...


def metrics_site(collector: Collector, token: str | None) -> web.Application:
    """Routes that are added to it need the token too, except `/readyz`."""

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

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(collector), headers={"Content-Type": "text/plain; version=0.0.4"})

    app = web.Application(middlewares=[guard])
    app.add_routes([web.get("/healthz", health), web.get("/metrics", metrics)])
    return app
