"""HLS Content Steering: the manifest that sends a stock player to its server."""

import hashlib
from functools import lru_cache
from urllib.parse import quote, urlsplit

import msgspec
from aiohttp import web

from edgealloc.client import SharedGateway
from edgealloc.protocol.fields import FieldError

from .tickets import Tickets

CLOUD = "cloud"  # the pathway that the player's playlist names


def _host(endpoint: str | None) -> str | None:
    """A manifest can replace only the host, so an endpoint's scheme, port and path are dropped."""
    try:
        host = urlsplit(endpoint if "//" in endpoint else f"//{endpoint}").hostname if endpoint else None
    except ValueError:
        return None
    return f"[{host}]" if host and ":" in host else host


@lru_cache(maxsize=1 << 14)
def _pathways(endpoint: str | None, declared: bool) -> dict[str, object]:
    if not (host := _host(endpoint)):
        return {"PATHWAY-PRIORITY": [CLOUD]}
    if declared:
        return {"PATHWAY-PRIORITY": [host, CLOUD]}
    pathway = f"e{hashlib.sha256(host.encode()).hexdigest()[:12]}"  # a player never defines one id twice
    clone = {"BASE-ID": CLOUD, "ID": pathway, "URI-REPLACEMENT": {"HOST": host}}
    return {"PATHWAY-PRIORITY": [pathway, CLOUD], "PATHWAY-CLONES": [clone]}


def manifest(endpoint: str | None, ttl_s: int, reload: str | None = None, *, declared: bool = False) -> bytes:
    said = {"VERSION": 1, "TTL": ttl_s} if reload is None else {"VERSION": 1, "TTL": ttl_s, "RELOAD-URI": reload}
    return msgspec.json.encode({**said, **_pathways(endpoint, declared)})


def _reload_address(request: web.Request, ticket: str) -> str | None:
    """Return where the player should ask next; None for where it has just asked.

    A path is right by the standard. But Shaka 5 stops at one, Shaka 4 takes it for one of the playlist's host, and a
    proxy may serve us under a path of its own. Without any, Shaka 4 adds its parameters again at each request, so
    once it has, it gets a whole address.
    """
    headers = request.headers
    is_proxied = request.version < (1, 1) or "X-Forwarded-For" in headers or "Forwarded" in headers
    if not (is_proxied or headers.get("User-Agent", "").startswith("Mozilla/")):
        return f"/steering/{ticket}"
    if request.raw_path.count("_HLS_pathway=") < 2:
        return None
    scheme, host = headers.get("X-Forwarded-Proto"), headers.get("X-Forwarded-Host") or headers.get("Host", "")
    origin = f"{scheme.partition(',')[0] + ':' if scheme else ''}//{host.partition(',')[0]}"
    return quote(f"{origin}{headers.get('X-Forwarded-Prefix', '')}/steering/{ticket}", ":/[]%", errors="replace")


def cross_origin(request: web.Request) -> dict[str, str]:
    """Return the headers that let any page read a manifest. A browser that sends cookies takes no `*`.

    Cookies mean nothing here, so a page learns nothing by them: it needs the ticket.
    """
    if (origin := request.headers.get("Origin")) is None or not (origin.isascii() and origin.isprintable()):
        return {"Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "*"}
    asked = request.headers.get("Access-Control-Request-Headers", "*")
    return {
        "Access-Control-Allow-Origin": origin,
        "Access-Control-Allow-Credentials": "true",
        "Access-Control-Allow-Headers": asked if asked.isascii() and asked.isprintable() else "*",
        "Vary": "Origin",
    }


class Steering:
    """Answers players."""

    def __init__(self, gateway: SharedGateway, tickets: Tickets, ttl_s: int, *, declared: bool) -> None:
        self._gateway, self._tickets, self._ttl_s, self._declared = gateway, tickets, ttl_s, declared

    async def get(self, request: web.Request) -> web.Response:
        ticket = request.match_info["ticket"]
        if (user := self._tickets.user(ticket)) is None:
            raise web.HTTPNotFound(text="this ticket is not known; do all gateways have the same ticket key?")
        try:  # A player that has slept gets its seat back. One that has none is sent to the cloud, and asks on.
            assignment = await self._gateway.get(user, wake=True)
        except FieldError as error:
            if error.code == "has_left":
                raise web.HTTPNotFound(text="this ticket's user has left") from None
            assignment = None
        endpoint = assignment.endpoint if assignment and assignment.server else None
        # In place of an earlier release's ticket, the player gets one that any gateway can read.
        reload = self._tickets.ticket(user) if ticket in self._tickets.old else _reload_address(request, ticket)
        body = manifest(endpoint, self._ttl_s, reload, declared=self._declared)
        return web.Response(body=body, content_type="application/json")
