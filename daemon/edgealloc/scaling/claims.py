"""Setting a server's status so that it holds only if nobody else has set one, and knowing whether it did."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable
from typing import Any

import msgspec
import structlog

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import stay_connected
from edgealloc.mqtt.wire import BrokerError, Identity
from edgealloc.protocol.stages import Stage
from edgealloc.protocol.topics import Topics
from edgealloc.system.errors import EdgeallocError

from .look import Machine

log = structlog.get_logger()
Json = dict[str, Any]
_ANSWER_S, _ASK_EVERY_S = 4.0, 0.1


class Channel:
    """The two ways to the daemon: statuses go through the broker, and answers come over HTTP."""

    def __init__(self, broker: Broker, prefix: str, get: Callable[..., Json]) -> None:
        self._broker, self._topics, self._get = broker, Topics(prefix), get
        self._link: Link | None = None
        self._problem = ""

    async def ask(self, route: str, **query: str) -> Json:
        return await asyncio.to_thread(self._get, route, **query)

    def tell(self, server: str, state: Json) -> bool:
        if self._link is not None:
            self._link.publish(self._topics.server(server, "state"), msgspec.json.encode(state))
        return self._link is not None

    async def stay_connected(self) -> None:
        await stay_connected(
            self._broker, Identity(f"edgealloc-scale-{secrets.token_hex(6)}"), self._attend, self._failed
        )

    async def _attend(self, link: Link) -> None:
        async with link:
            self._link, self._problem = link, ""
            await link.last()

    def _failed(self, error: BrokerError) -> None:
        if str(error) != self._problem:
            log.warning(f"{error}; trying again")
        self._link, self._problem = None, str(error)


class Claim:
    """One step's hold on one server. It ends when an operator, or another `scale`, sets the server's status."""

    def __init__(self, channel: Channel, machine: Machine) -> None:
        self._channel, self.server, self._status_at = channel, machine.id, machine.status_at
        self._token = secrets.token_hex(4)
        self._lost = False
        self.overruled = False  # it was lost to an operator

    async def sign(self, stage: Stage) -> Json | None:
        """Enter or renew a stage. Return the server as the daemon then shows it, or None if that is not confirmed."""
        signature, deadline, sent = stage.signature(self._token), time.monotonic() + _ANSWER_S, False
        while not self._lost and time.monotonic() < deadline:
            state = {"status": stage.status, "status_by": signature, "if_status_at": self._status_at}
            sent = sent or self._channel.tell(self.server, state)
            await asyncio.sleep(_ASK_EVERY_S)
            with contextlib.suppress(EdgeallocError):
                shown = await self._channel.ask("servers", id=self.server)
                if shown["status_at"] == self._status_at:
                    continue
                self._status_at, sent = shown["status_at"], False  # an earlier word of ours may have come late
                if shown["status_by"] == signature:
                    return shown
                if self._token not in (shown["status_by"] or ""):
                    self._lost, self.overruled = True, shown["status_by"] is None
                    log.info("someone else has set its status", server=self.server, status=shown["status"])
        if not self._lost:
            log.warning(
                "a status was not confirmed; if this lasts, check --broker, --prefix and this account's rights",
                server=self.server,
            )
        return None
