"""The daemon's whole state. It does no I/O, and these are all the ways in which the service changes it:

- `handle`, `tick` and `reload` bring messages, time and settings. The service sets `clock` first.
- `reconnected`, `refuse_dots`, `swept`, `revs_checked` and `expire_clears` say what the broker has or has lost.
- `take_revs` and `start_recorder` are for the start.
- `take_batch` hands over what has changed, and `repeats` what must be published again.
"""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import msgspec
import structlog

from edgealloc.core.events import Resume, Tick
from edgealloc.core.model import ServerSpec
from edgealloc.protocol.decode import decode_presence
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Number, Refusal
from edgealloc.protocol.server_state import decode_server
from edgealloc.protocol.topics import DOTS, Topics, id_problem
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Records
from edgealloc.store.records import RevRecord, model_record
from edgealloc.system.host import host

from .context import RELOAD, Cause, Clock, Context
from .gateways.dispatch import Dispatch
from .gateways.owners import Owners
from .gateways.registry import Gateways
from .gateways.shared import SharedUsers
from .output.complaints import Complaints
from .output.journal import Journal
from .output.recorder import OverheardAllocator, Recorder
from .output.repeats import Repeats
from .reloading import retune
from .servers.fleet import Fleet
from .servers.health import Health
from .servers.life import State
from .servers.rosters import Rosters

log = structlog.get_logger()
Work = Iterator[None]  # runs a slice for each `next`


class Batch(NamedTuple):
    """All that has changed since the last batch, in the order in which it must take effect."""

    records: Records  # to commit, before
    rosters: list[tuple[str, bytes]]  # these are published, by topic, and then
    assignments: dict[str, bytes]  # these, by user,
    notices: list[tuple[str, bytes]]  # and these errors and resync requests, by topic


class Engine:
    """Applies what gateways and servers say, and the passing of time, to the core. Its parts are there for reading."""

    def __init__(self, settings: Settings, clock: Clock, *, passive: bool = False) -> None:
        context = self._context = Context(settings, clock)
        self.clock = clock
        self.state_id = ""
        self.sweep_due = False
        self.loaded_rev = 0  # the highest that the store had; no other daemon can rightly have given a higher one
        self._revs_checked = False
        self.topics = Topics(settings.prefix)
        self.allocator = OverheardAllocator(settings.model(), settings.policy, settings.tuning(), passive=passive)
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self.allocator.on_failure(self._decision_failed)
        self.meta: dict[str, object] = {}  # records to write with the next batch
        self._notices: list[tuple[str, bytes]] = []
        self.complaints = Complaints(context, self._notices)
        self.gateways = Gateways(context)
        self.journal = Journal(self.allocator, context)
        self.health = Health(context)
        self.rosters = Rosters(self.allocator, self.health, self.topics, self.journal.rev)
        self.fleet = Fleet(self.allocator, context, self.health, self.rosters)
        self.owners = Owners(self.allocator, self.gateways, context, self.outcomes, self._refuse)
        self.shared = SharedUsers(self.allocator, self.owners, self.journal, context)
        self._dispatch = Dispatch(self.allocator, self.gateways, self.owners, self.shared, context)
        self.repeats = Repeats(self.owners, self.journal)
        self._slice = host().slice_size
        self._waking = False
        self._recorder: Recorder | None = None

    @property
    def settings(self) -> Settings:
        return self._context.settings

    def start_recorder(self) -> Recorder:
        self._recorder = Recorder(self.allocator, self.fleet, self.journal, self.shared, self._context)
        return self._recorder

    def handle(self, topic: str, payload: bytes, *, retained: bool = False) -> Work:
        match self.topics.parts(topic):
            case ["gateways", gateway_id, "events"]:
                yield from self._events(gateway_id, payload, retained)
            case ["gateways", gateway_id, "status"] if payload:
                self.outcomes["status", self._presence(gateway_id, payload, retained)] += 1
            case ["servers", server_id, "state"] if payload:
                outcome = yield from self._server(server_id, payload, retained)
                self.outcomes["server", outcome] += 1
            case ["servers", server_id, "status"] if payload:
                outcome = yield from self._health(server_id, payload, retained)
                self.outcomes["health", outcome] += 1
            case ["gateways" | "servers" as kind, *levels, "events" | "state"] if len(levels) > 1:
                refusal = Refusal(kind.removesuffix("s"), f"{'.'.join(levels)} {DOTS}")
                self.complaints.report(f"{topic.rpartition('/')[0]}/errors", refusal)
                self.outcomes["invalid", "refused"] += 1

    def _decision_failed(self, error: Exception) -> None:
        log.exception("a decision failed, and the plainest rule has decided instead; this is a bug in edgealloc")
        self.outcomes["invalid", "failed"] += 1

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
            return Refusal(
                "gateway", f"there are {limit} gateways, which is the limit (limits.gateways)", code="over_limit"
            )
        return None

    def _events(self, gateway_id: str, payload: bytes, retained: bool) -> Work:
        if retained:
            refusal: Refusal | None = Refusal(
                "retain", "a retained event is ignored; publish events without retain", code="retained"
            )
        else:
            refusal = self._turned_away(gateway_id)
        if refusal:
            self._refuse(gateway_id, refusal)
            self.outcomes["invalid", "refused"] += 1
        else:
            yield from self._dispatch.apply(self.gateways.known[gateway_id], payload)

    def _presence(self, gateway_id: str, payload: bytes, retained: bool) -> str:
        online, known = decode_presence(payload), self.gateways.known.get(gateway_id)
        if online is False and (known is None or known.offline):
            if known is None and not id_problem(gateway_id):
                self.gateways.note_gone(gateway_id)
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

    def _server(self, server_id: str, payload: bytes, retained: bool) -> Generator[None, None, str]:
        fleet, errors = self.fleet, self.topics.server(server_id, "errors")
        if retained and fleet.knows(server_id):
            return "ignored"
        resources, limits = self.allocator.model.resources, self.settings.limits
        problem = None if fleet.knows(server_id) else id_problem(server_id)
        *remarks, update = [Refusal("server", problem)] if problem else decode_server(payload, resources, limits)
        for remark in (*remarks, update):
            if isinstance(remark, Refusal):
                self._complain(errors, remark)
        # The operator writes to the same topic, and says nothing but the status.
        if remarks or isinstance(update, Refusal) or not update.is_operators:
            self._hear_server(server_id)
        outcome = "refused"
        if not isinstance(update, Refusal):
            try:
                outcome = "stale"
                if not fleet.is_repeat(server_id, update):
                    fleet.check_order(server_id, update)
                    outcome = "refused"
                    return (yield from fleet.update(server_id, update))
            except FieldError as error:
                run = Number(update.boot, update.seq) if error.field == "boot" and update.boot and update.seq else None
                self._complain(errors, error.refusal(number=run))
        yield from fleet.follow_health(server_id)
        return outcome

    def _hear_server(self, server_id: str) -> None:
        self.health.hear(server_id)
        self._ask_for_online(server_id)

    def _ask_for_online(self, server_id: str) -> None:
        """The will of an old connection, or of an earlier run, can follow the present one's `online`."""
        if (life := self.health.of.get(server_id)) and life.said_offline and server_id in self.health.offline:
            cause = "this server's last word on its status topic was offline, so it gets no users; say online there"
            self._complain(self.topics.server(server_id, "errors"), Refusal("status", cause, code="not_online"))

    def _health(self, server_id: str, payload: bytes, retained: bool) -> Generator[None, None, str]:
        online, health = decode_presence(payload), self.health
        if server_id not in health.of and not self.fleet.knows(server_id):
            limit = self.settings.limits.servers
            if problem := id_problem(server_id):
                online = Refusal("server", problem)
            elif len(health.of) >= limit:
                online = Refusal(
                    "server", f"{limit} servers report health, which is the limit (limits.servers)", code="over_limit"
                )
        if isinstance(online, Refusal):
            self._complain(self.topics.server(server_id, "errors"), online)
            return "refused"
        # A retained `online` is no sign of life. It only says that a will which we heard was not the last word.
        life = health.of.get(server_id)
        if online and retained and life and not life.said_offline and life.state is not State.UNCONFIRMED:
            return "ignored"
        yield from self.fleet.say_health(server_id, online=online, retained=retained)
        if self.fleet.may_overlap(server_id):  # the next beat could come after the grace time
            self._ask_for_online(server_id)
        return "applied"

    def reconnected(self, deaf_s: float = 0.0) -> None:
        """The broker may have lost anything, and the time away was nobody's silence."""
        self.gateways.reconnected()
        self.shared.restart_timers()
        self.health.reconnected(deaf_s)
        self.fleet.loads.reconnected()
        self.rosters.owe_all()
        self.allocator.apply(Resume(at=self.clock.wall))

    @property
    def next_deadline(self) -> float:
        """When someone's silence may next have consequences, which `tick` draws only once all has been heard."""
        of_users = min(self.shared.deadline, self.allocator.deadline - self.clock.offset)
        return min(self.gateways.next_release, self.health.next_deadline, of_users)

    @property
    def pressing(self) -> bool:
        """Whether there is something to do within a second, even if no message comes."""
        clock = self.clock
        soon = (
            min(self.gateways.next_request, self.next_deadline) < clock.now + 1 or self.allocator.due < clock.wall + 1
        )
        return soon or bool(self.fleet.draining or self.rosters.owed) or self.complaints.holding

    def tick(self, elapsed_s: float, heard_until: float, *, may_ask: bool = True) -> list[tuple[str, Work]]:
        """Do what is due. Return the long work, each with the topic whose turn it takes.

        Every message sent before `heard_until` has been handled, or is waiting for its sender's turn.
        """
        gateways, topics = self.gateways, self.topics
        self.complaints.tick(self.clock.now)
        self.fleet.drain(elapsed_s)
        gateways.notice_silence()
        for gateway in gateways.due_requests() if may_ask else ():
            request = msgspec.json.encode({"reason": gateway.request.reason})
            self._notices.append((topics.gateway(gateway.id, "resync"), request))
        work = [(topics.server(name, "state"), self.fleet.follow_time(name)) for name in self.health.due(heard_until)]
        for name in self.fleet.loads.due(heard_until):
            work.append((topics.server(name, "state"), self.fleet.follow_share(name)))
        for gateway in gateways.due_releases(heard_until):
            work.append((topics.gateway(gateway.id, "events"), self.owners.release(gateway, heard_until)))
        if idle := self.shared.expire(heard_until):
            work.append((f"{topics.daemon}/idle/users", idle))
        tick = Tick(heard_until + self.clock.offset, at=self.clock.wall, cause=Cause("hold"))
        if self.allocator.is_due(tick) and not self._waking:
            self._waking = True
            work.append((f"{topics.daemon}/holds", self._wake(tick)))
        return work

    def _wake(self, tick: Tick) -> Work:
        try:
            yield from self.allocator.slices(tick, self._slice // 4)
        finally:
            self._waking = False

    def reload(self, settings: Settings, servers: Sequence[ServerSpec] | None) -> list[tuple[str, Work]]:
        """Return the work, each part with the topic whose turn it takes. Only settings in `LIVE` may differ."""
        old, self._context.settings = self.settings, settings
        self.journal.tally.undo_s = settings.hold_s
        self.health.reschedule()
        if self._recorder and old.deciding() != settings.deciding():
            self._recorder.settings()
        edits = self.fleet.file_edits(servers) if servers is not None else {}
        rows = [
            (self.topics.server(name, "state"), self.fleet.apply_row(name, row, RELOAD)) for name, row in edits.items()
        ]
        return [*rows, (f"{self.topics.daemon}/reload", self._retune(old, settings))]

    def _retune(self, old: Settings, new: Settings) -> Work:
        yield from retune(self.allocator, self.clock, old, new)
        # Stored last, so that a start after a crash half-way still sees a difference, and finishes the work.
        if (record := model_record(new)) != model_record(old):
            self.meta["model"] = record

    def refuse_dots(self, refuse: bool) -> None:
        """Say whether the broker turns a dot in an id into a level of the topic."""
        self.owners.refuses_dots = refuse

    def swept(self, unknown_users: list[str]) -> None:
        """Clear the assignments that the broker retains for users of whom this state knows nothing."""
        self.journal.unknown_users += unknown_users
        self.sweep_due = False
        self._record_rev()

    def expire_clears(self, unconfirmed: set[str]) -> None:
        """Forget the old clears, but for those users whose clear the broker has yet to confirm."""
        self.owners.dirty.update(self.journal.expire_clears(unconfirmed))

    def take_revs(self, stored: RevRecord) -> None:
        self.journal.rev = max(int(self.clock.wall * 1e6), stored.rev)
        self.loaded_rev = stored.rev if stored.loaded is None else stored.loaded
        self.state_id, self.sweep_due = stored.state or host().token(), stored.sweep
        self.rosters.count_from(self.journal.rev)
        self._record_rev()

    def revs_checked(self) -> None:
        """No daemon has announced a rev beyond `loaded_rev`."""
        if not self._revs_checked:
            self._revs_checked = True
            self._record_rev()

    def _record_rev(self) -> None:
        loaded = None if self._revs_checked else self.loaded_rev
        self.meta["rev"] = RevRecord(self.journal.rev, self.state_id, sweep=self.sweep_due, loaded=loaded)

    def take_batch(self) -> Batch:
        journal, owners, changes = self.journal, self.owners, self.allocator.changes()
        assignments = journal.take(changes)
        if assignments:
            self._record_rev()
        if self._recorder:
            self._recorder.decided(changes, self.fleet.dirty)
        owners.dirty.update(assignments)
        gateways, ahead = self.gateways.take_records()
        shared, feeds = self.shared.take(owners.dirty)
        records: Records = {
            "meta": self.meta,
            "server": {name: self.fleet.record(name) for name in self.fleet.dirty},
            "health": self.health.take_records(),
            "gateway": gateways,
            "ahead": ahead,
            "shared": shared,
            "room": journal.take_room_records(),
            "user": {name: journal.record(name, *owners.record(name)) for name in owners.dirty},
        }
        written = {kind: values for kind, values in records.items() if values}
        batch = Batch(written, self.rosters.take(changes), assignments, [*self._notices, *feeds])
        self.meta, self.fleet.dirty, owners.dirty = {}, set(), set()
        self._notices.clear()
        return batch
