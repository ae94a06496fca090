"""The daemon's whole state, and the door to it: `handle` and `tick` change it, `harvest` tells how."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from edgealloc.core.allocator import Allocator
from edgealloc.protocol.decode import decode_presence, decode_server
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Refusal
from edgealloc.protocol.topics import Topics, id_problem
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Records
from edgealloc.store.records import RevRecord

from .clock import Clock
from .complaints import Complaints
from .fleet import Fleet
from .gateways import Gateways
from .journal import Journal
from .repeats import Repeats
from .roster import Roster

Work = Iterator[None]  # runs a slice for each `next`


class Batch(NamedTuple):
    records: Records  # to commit, before
    assignments: dict[str, bytes]  # these are published, by user,
    notices: list[tuple[str, bytes]]  # and these errors and resync requests, by topic


class Engine:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.settings, self.clock = settings, clock
        self.state_id = ""
        self.sweep_due = False
        self.topics = Topics(settings.prefix)
        self.allocator = Allocator(settings.model(), settings.policy, settings.move_cost)
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self.meta: dict[str, object] = {}  # records to write with the next batch
        self._notices: list[tuple[str, bytes]] = []
        self.complaints = Complaints(settings.limits.errors_per_second, self._notices)
        self.gateways = Gateways(settings, clock)
        self.fleet = Fleet(self.allocator, settings)
        self.journal = Journal(self.allocator, settings, clock)
        self.repeats = Repeats(self.allocator, self.journal)
        self.roster = Roster(self.allocator, self.gateways, settings.limits, self.outcomes, self._refuse)

    def filters(self) -> list[str]:
        """Return what to subscribe to. The first is never retained."""
        topics = self.topics
        return [topics.gateway("+", "events"), topics.gateway("+", "status"), topics.server("+", "state")]

    def timed_filters(self) -> list[str]:
        """Return those on which a message can stop a grace time."""
        return self.filters()[:2]

    def handle(self, topic: str, payload: bytes, *, retained: bool = False) -> Work:
        match self.topics.parts(topic):
            case ["gateways", gateway_id, "events"]:
                yield from self._events(gateway_id, payload, retained)
            case ["gateways", gateway_id, "status"] if payload:
                self.outcomes["status", self._presence(gateway_id, payload, retained)] += 1
            case ["servers", server_id, "state"] if payload:
                self.outcomes["server", self._server(server_id, payload, retained)] += 1

    def _refuse(self, gateway_id: str, refusal: Refusal) -> None:
        self._complain(self.topics.gateway(gateway_id, "errors"), refusal)

    def _complain(self, topic: str, refusal: Refusal) -> None:
        # The id may be what is wrong, and a broker cuts the connection over a topic that it dislikes.
        if (len(topic) < 2000 and topic.isprintable()) or not id_problem(self.topics.parts(topic)[1]):
            self.complaints.report(topic, refusal)
        else:
            self.complaints.unreported += 1

    def _turned_away(self, gateway_id: str) -> Refusal | None:
        if gateway_id not in self.gateways.known and (problem := id_problem(gateway_id)):
            return Refusal("gateway", problem)
        if self.gateways.hear(gateway_id) is None:
            limit = self.settings.limits.gateways
            return Refusal("gateway", f"there are {limit} gateways, which is the limit (limits.gateways)")
        return None

    def _events(self, gateway_id: str, payload: bytes, retained: bool) -> Work:
        if retained:
            refusal: Refusal | None = Refusal("retain", "a retained event is ignored; publish events without retain")
        else:
            refusal = self._turned_away(gateway_id)
        if refusal:
            self._refuse(gateway_id, refusal)
            self.outcomes["invalid", "refused"] += 1
        else:
            yield from self.roster.apply(self.gateways.known[gateway_id], payload)

    def _presence(self, gateway_id: str, payload: bytes, retained: bool) -> str:
        online, known = decode_presence(payload), self.gateways.known.get(gateway_id)
        if online is False and (known is None or known.offline):
            return "ignored"
        # A retained `online` is no sign of life: the will that should have replaced it may be lost.
        if online is True and retained and known and not known.offline:
            return "ignored"
        if refusal := (online if isinstance(online, Refusal) else self._turned_away(gateway_id)):
            self._refuse(gateway_id, refusal)
            return "refused"
        gateway = self.gateways.known[gateway_id]
        if online and gateway.offline:
            self.repeats.gateway_returned(gateway_id, self.clock.now)
        self.gateways.set_presence(gateway, online=online is True)
        if online and retained:  # it spoke while we were not subscribed
            self.gateways.ask(gateway, "reconnect")
        return "applied"

    def _server(self, server_id: str, payload: bytes, retained: bool) -> str:
        if retained and self.fleet.knows(server_id):
            return "ignored"
        problem = id_problem(server_id)
        resources, limits = self.allocator.model.resources, self.settings.limits
        update = Refusal("server", problem) if problem else decode_server(payload, resources, limits)
        if not isinstance(update, Refusal):
            try:
                return self.fleet.update(server_id, update)
            except FieldError as error:
                update = Refusal(error.field, error.cause)
        self._complain(self.topics.server(server_id, "errors"), update)
        return "refused"

    def reconnected(self) -> None:
        """The broker may have lost anything, and the time away was nobody's silence."""
        self.gateways.reconnected()

    @property
    def next_deadline(self) -> float:
        """When someone's silence may next have consequences, which `tick` draws only once all has been heard."""
        return self.gateways.next_release

    @property
    def pressing(self) -> bool:
        """Whether `tick` has something to do within a second."""
        soon = min(self.gateways.next_request, self.next_deadline) < self.clock.now + 1
        return soon or bool(self.fleet.draining) or self.complaints.holding

    def tick(self, elapsed_s: float, heard_until: float, *, may_ask: bool = True) -> list[tuple[str, Work]]:
        """Do what is due. Return the long work, each with the topic whose turn it takes.

        Every message sent before `heard_until` has been handled, or is waiting for its sender's turn.
        """
        gateways = self.gateways
        self.complaints.tick(self.clock.now)
        self.fleet.drain(elapsed_s)
        gateways.notice_silence()
        for gateway in gateways.due_requests() if may_ask else ():
            request = msgspec.json.encode({"reason": gateway.request.reason})
            self._notices.append((self.topics.gateway(gateway.id, "resync"), request))
        return [
            (self.topics.gateway(gateway.id, "events"), self.roster.release(gateway, heard_until))
            for gateway in gateways.due_releases(heard_until)
        ]

    def record_rev(self, *, renumber: bool = False) -> None:
        self.meta["rev"] = RevRecord(self.journal.rev, self.state_id, renumber, self.sweep_due)

    def harvest(self) -> Batch:
        journal = self.journal
        assignments = journal.take()
        if assignments:
            self.record_rev()
        self.roster.dirty.update(assignments)
        gateways, ahead = self.gateways.take_records()
        records: Records = {
            "meta": self.meta,
            "server": {name: self.fleet.record(name) for name in self.fleet.dirty},
            "gateway": gateways,
            "ahead": ahead,
            "user": {name: journal.record(name) for name in self.roster.dirty},
        }
        batch = Batch({kind: values for kind, values in records.items() if values}, assignments, self._notices[:])
        self.meta, self.fleet.dirty, self.roster.dirty = {}, set(), set()
        self._notices.clear()
        return batch
