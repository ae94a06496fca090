"""Talking to a running daemon: reading over HTTP, and changing a server's status over MQTT."""

import asyncio
import contextlib
import http.client
import json
import secrets
import time
from typing import Any
from urllib.parse import urlencode

from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import once
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.messages import ONLINE
from edgealloc.protocol.topics import Topics, id_problem
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import broker_of, http_address
from edgealloc.system.errors import EdgeallocError

_OBJECTION_S = 1.0
_STUCK_S = 1.0


class AwayError(EdgeallocError):
    """No daemon can answer now, though one may later."""


def get(settings: Settings, route: str, method: str = "GET", **query: str) -> dict[str, Any]:
    address = http_address(settings)
    if address is None:
        raise EdgeallocError("http is off in these settings; give the daemon's address with --http")
    path = f"/api/{route}" + ("?" + urlencode(query, errors="replace") if query else "")
    headers = {"Authorization": f"Bearer {settings.http_token.text}".encode()} if settings.http_token else {}
    try:
        with contextlib.closing(
            http.client.HTTPConnection(*address.reachable(), timeout=10 if method == "GET" else 120)
        ) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            answer: dict[str, Any] = json.loads(response.read())
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise AwayError(f"no daemon answers on {address} ({error}); start it, or give its --http") from None
    if response.status == 401 and settings.http_token:
        raise EdgeallocError(
            f"the daemon on {address} has another token; if you have changed its file, "
            "have it read that with SIGHUP, as systemctl reload edgealloc does"
        )
    if response.status == 401:
        raise EdgeallocError(f"the daemon on {address} needs its token; set EDGEALLOC_HTTP_TOKEN or http_token_file")
    if response.status != 200:
        raise (AwayError if response.status >= 500 else EdgeallocError)(answer["error"])
    return answer


async def set_status(settings: Settings, server: str, status: str) -> None:
    if problem := id_problem(server):
        raise EdgeallocError(f"the server id {problem}")
    topics = Topics(settings.prefix)
    state, errors = topics.server(server, "state"), topics.server(server, "errors")
    payload = json.dumps({"status": status}).encode()
    heard: dict[str, bytes] = {}

    def hear(message: Message) -> None:
        if message.topic != state or message.payload == payload:
            heard[message.topic] = message.payload

    async def send(link: Link) -> None:
        link.on_message = hear
        async with link:
            await link.subscribe([topics.status, errors, state])
            link.publish(state, payload)
            await link.flush()
            await asyncio.sleep(_OBJECTION_S)  # the daemon answers only if it objects

    await once(broker_of(settings), Identity(f"edgealloc-cli-{secrets.token_hex(6)}"), send)
    if errors in heard:
        raise EdgeallocError(f"the daemon refused: {json.loads(heard[errors])['error']}")
    if state not in heard:
        raise EdgeallocError(f"the broker did not pass it on; let this user read and write {state}")
    if heard.get(topics.status) != ONLINE:
        raise EdgeallocError(f"sent, but no daemon is online under {settings.prefix}; check --prefix and --broker")


def follow_drain(settings: Settings, server: str, *, quiet: bool) -> dict[str, Any]:
    """Return the server's details once it is empty, or those left have had nowhere to go for a while."""
    left, hopeful = None, time.monotonic()
    while True:
        details = get(settings, "servers", id=server)
        if details["status"] not in ("draining", "parked"):
            raise EdgeallocError(f"{server} is {details['status']}, not draining")
        if details["users"] != left or any(user["can_move"] for user in details["residents"]):
            hopeful = time.monotonic()
        if details["users"] != left and not quiet:
            print(f"{server}: {details['users']} left", flush=True)
        left = details["users"]
        if not left or time.monotonic() - hopeful > _STUCK_S:
            return details
        time.sleep(0.2)
