"""What every HTTP server here does alike: tokens, errors as JSON, and a log without secrets."""

import asyncio
import contextlib
import hmac
import logging
from collections.abc import AsyncIterator, Callable
from urllib.parse import quote, urlsplit

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from .errors import EdgeallocError
from .net import Address, bind_problem

_IDLE_S = 150.0  # for a connection; longer than nginx and Caddy keep one, so that they close it first
_PRINTABLE = "".join(map(chr, range(0x20, 0x7F)))
_BACKLOG = 1024
_MALFORMED = (HttpProcessingError, web.RequestPayloadError)
_log = logging.getLogger("edgealloc.http")
# The error for a malformed request quotes it, with any token in it. The sender has been told, which is enough.
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _MALFORMED)))


def json_response(value: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), status=status, content_type="application/json")


def error_response(error: web.HTTPException) -> web.Response:
    response = json_response({"error": error.text}, error.status)
    response.headers.update(
        {name: error.headers[name] for name in ("Allow", "WWW-Authenticate") if name in error.headers}
    )
    return response


def header_value(text: str) -> str:
    """Endpoints and levels may be any text, and a header may not. What is not printable ASCII is percent-encoded."""
    return text if text.isascii() and text.isprintable() else quote(text, safe=_PRINTABLE)


def same_secret(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def has_bearer(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and same_secret(given.lstrip(" "), token)


def host_of(request: web.Request) -> str:
    """Return the name or address in the Host header, in lower case; nothing if it is malformed."""
    try:
        return urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
    except ValueError:
        return ""


def unauthorized(text: str) -> web.HTTPException:
    return web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": 'Bearer realm="edgealloc"'})


@contextlib.asynccontextmanager
async def listening(
    app: web.Application,
    address: Address,
    remedy: str,
    *,
    finish_s: float = 0.2,
    on_accept: Callable[[web.Server], None] = lambda server: None,
) -> AsyncIterator[None]:
    """Serve while the context lasts. At its end, requests under way get `finish_s`."""
    if problem := bind_problem(address):
        raise EdgeallocError(f"cannot serve HTTP on {address} ({problem}); {remedy}")
    runner = web.AppRunner(app, access_log=None, logger=_log, shutdown_timeout=finish_s, keepalive_timeout=_IDLE_S)
    await runner.setup()

    def accept() -> web.RequestHandler:
        assert runner.server is not None
        on_accept(runner.server)
        return runner.server()

    try:
        with contextlib.closing(await asyncio.get_running_loop().create_server(accept, *address, backlog=_BACKLOG)):
            yield
    finally:
        await runner.cleanup()
