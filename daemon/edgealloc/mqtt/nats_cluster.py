"""Mends two weak spots of clustered NATS, seen in 2.15.1. No setting of the broker changes either.

Each node learns of retained messages through a feed of its own (a JetStream consumer), which has one
replica, on any node. While that other node is down, a healthy node tells new subscribers stale
assignments, or none. So the daemon asks for three replicas of every feed, and again whenever a
restarted node has made a new one.

A retained message can be acknowledged and yet not kept while its stream, or a feed, changes leader.
The daemon's own connection may well survive that, so it watches the leaders to know when to publish
everything again.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable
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


class NotClusteredError(Exception):
    """The server is no member of a cluster, so there is nothing to replicate."""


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
            password=broker._login.password,
            tls=broker._login.tls,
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
    reply = await client.request(f"$JS.API.{subject}", json.dumps(body).encode(), timeout=6)
    answer: dict[str, Any] = json.loads(reply.data)
    if "error" in answer:
        raise Error(answer["error"].get("description", "refused"))
    return answer


async def feeds(client: Client) -> list[dict[str, Any]]:
    return list((await _request(client, f"CONSUMER.LIST.{_STREAM}", {}))["consumers"] or ())


def is_replicated(feed: dict[str, Any]) -> bool:
    return sum(bool(replica.get("current")) for replica in feed["cluster"].get("replicas", ())) == _REPLICAS - 1


async def _mend(client: Client) -> dict[str, object]:
    """Replicate what is not, and return who leads the stream and each feed in use, since when."""
    if not client._server_info.get("cluster"):
        raise NotClusteredError
    groups = {_STREAM: (await _request(client, f"STREAM.INFO.{_STREAM}", {}))["cluster"]}
    for feed in await feeds(client):
        if feed.get("push_bound"):
            groups[feed["name"]] = feed["cluster"]
        if feed["config"].get("num_replicas") != _REPLICAS:
            update = {
                "stream_name": _STREAM,
                "action": "update",
                "config": feed["config"] | {"num_replicas": _REPLICAS},
            }
            await _request(client, f"CONSUMER.CREATE.{_STREAM}.{feed['name']}", update)
            log.info("replicated a NATS node's feed of retained messages", feed=feed["name"])
    return {name: (group.get("leader"), group.get("leader_since")) for name, group in groups.items()}


async def look_after(urls: str, broker: Broker, on_upset: Callable[[], None]) -> None:
    failing, leaders = False, dict[str, object]()
    while True:
        try:
            async with connected(urls, broker) as client:
                while True:
                    before, leaders = leaders, await _mend(client)
                    if failing or any(before.get(name, leader) != leader for name, leader in leaders.items()):
                        on_upset()
                    failing = False
                    await asyncio.sleep(_EVERY_S)
        except NotClusteredError:
            log.error("nats_admin names a server that is not clustered, which needs no looking after; remove it")
            return
        except (*ERRORS, LookupError, TypeError, ValueError) as error:  # the last three: an answer of another shape
            if not failing:
                log.warning(f"cannot look after retained messages through nats_admin ({error!r}); trying again")
            failing = True
        await asyncio.sleep(_EVERY_S)
