"""Mends a weak spot of clustered NATS, seen in 2.15.1.

Each node learns of retained messages through a feed of its own (a JetStream consumer), which has one
replica, on any node. While that other node is down, a healthy node tells new subscribers stale
assignments, or none. No setting of the broker changes this, so the daemon asks for three replicas of
every feed, and again whenever a restarted node has made a new one.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator
from typing import Any

import structlog
from nats.aio.client import Client
from nats.errors import Error

from .broker import Broker

log = structlog.get_logger()
ERRORS = (Error, OSError, TimeoutError)
_STREAM = "$MQTT_rmsgs"
_REPLICAS = 3
_EVERY_S = 2


@contextlib.asynccontextmanager
async def connected(urls: str, broker: Broker) -> AsyncIterator[Client]:
    """Connect by the NATS protocol, with the MQTT login and certificates."""
    causes: list[Exception] = []

    async def note(error: Exception) -> None:
        causes.append(error)

    client = Client()
    try:
        await client.connect(
            [url.strip() for url in urls.split(",")],
            user=broker._nodes[0].username,
            password=broker._password,
            tls=broker._tls,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=note,
        )
        yield client
    except ERRORS as error:
        raise Error(str(causes[-1] if causes else error)) from None
    finally:
        with contextlib.suppress(*ERRORS):
            await client.close()


async def _request(client: Client, subject: str, body: dict[str, Any]) -> dict[str, Any]:
    reply = await client.request(f"$JS.API.CONSUMER.{subject}", json.dumps(body).encode(), timeout=6)
    answer: dict[str, Any] = json.loads(reply.data)
    if "error" in answer:
        raise Error(answer["error"].get("description", "refused"))
    return answer


async def lone_feeds(client: Client) -> list[dict[str, Any]]:
    feeds = (await _request(client, f"LIST.{_STREAM}", {}))["consumers"] or ()
    return [feed for feed in feeds if feed["config"].get("num_replicas") != _REPLICAS]


async def keep_replicated(urls: str, broker: Broker) -> None:
    failing = False
    while True:
        try:
            async with connected(urls, broker) as client:
                while True:
                    for feed in await lone_feeds(client):
                        config = feed["config"] | {"num_replicas": _REPLICAS}
                        update = {"stream_name": _STREAM, "action": "update", "config": config}
                        await _request(client, f"CREATE.{_STREAM}.{feed['name']}", update)
                        log.info("replicated a NATS node's feed of retained messages", feed=feed["name"])
                    failing = False
                    await asyncio.sleep(_EVERY_S)
        except ERRORS as error:
            if not failing:
                log.warning(f"cannot replicate retained messages through nats_admin ({error}); trying again")
            failing = True
        await asyncio.sleep(_EVERY_S)
