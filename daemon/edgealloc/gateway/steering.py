"""HLS Content Steering: the manifest that sends a stock player to its server."""

import hashlib
from functools import lru_cache
from urllib.parse import urlsplit

import msgspec
from aiohttp import web

from edgealloc.client import Assignment, EdgeallocError, SharedGateway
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


def manifest(endpoint: str | None, ttl_s: int, reload: str = "", *, declared: bool = False) -> bytes:
    """Without an address to reload, Shaka 4 adds its parameters to the last one, again and again."""
    return msgspec.json.encode({"VERSION": 1, "TTL": ttl_s, "RELOAD-URI": reload, **_pathways(endpoint, declared)})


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
        assignment = self._gateway.get(user) or self._tickets.assignments.get(user) or await self._wake(user)
        endpoint = assignment.endpoint if assignment and assignment.server else None
        if self._tickets.is_old(ticket):  # any gateway can read the new one
            ticket = self._tickets.ticket(user)
        # A proxy may serve us under a path of its own, which only a relative address keeps.
        is_proxied = request.version < (1, 1) or "X-Forwarded-For" in request.headers or "Forwarded" in request.headers
        reload = ticket if is_proxied else f"/steering/{ticket}"
        body = manifest(endpoint, self._ttl_s, reload, declared=self._declared)
        return web.Response(body=body, content_type="application/json")

    async def _wake(self, user: str) -> Assignment | None:
        """A player that has slept gets its seat back. One that has none is sent to the cloud, and asks on."""
        try:
            return await self._gateway.wake(user)
        except FieldError as error:
            if error.code == "has_left":
                raise web.HTTPNotFound(text="this ticket's user has left") from None
        except (TimeoutError, EdgeallocError):
            if not self._gateway.knows_users:  # the player had better stay where it is
                raise web.HTTPServiceUnavailable(text=self._gateway.problem) from None
        return None
