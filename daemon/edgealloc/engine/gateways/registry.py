"""The gateways: their boots, whether they are there, and what they are asked for."""

from collections.abc import Iterator
from math import inf

from edgealloc.engine.context import Context
from edgealloc.protocol.messages import Beat, Number, Snapshot
from edgealloc.protocol.topics import SELF
from edgealloc.store.records import AheadRecord, GatewayRecord

from .life import AWAY, TIMED, TRANSITIONS, Input, State
from .ordering import Ahead, Ordering
from .parts import Parts
from .resyncs import Pace, Request

_RETIRED_BOOTS = 8
_IDLE_S = 3600.0  # after so long, a gateway without users is forgotten
_IDLE_AT_LIMIT_S = 60.0
_MISSED_BEATS = 3


class Gateway:
    """One gateway: its users, the order of its events, and its place in its life."""

    def __init__(self, gateway_id: str, ordering: Ordering) -> None:
        self.id = gateway_id
        self.state = State.PRESENT
        self.release_at = inf  # the end of its grace time, in a state that has one
        self.heard = 0.0  # when it last spoke
        self.users: dict[str, None] = {}  # those it owns
        self.boot: str | None = None
        self.ordering = ordering  # of this boot's events
        self.retired: dict[str, int] = {}  # earlier boots, with the highest seq of each
        self.request = Request()
        # What it has promised: to answer requests, and to speak so often.
        self.answers_resync = False
        self.beat_s: float | None = None

    def __repr__(self) -> str:
        return f"<Gateway {self.id}, {self.state.name}, with {len(self.users)} users>"

    @property
    def offline(self) -> bool:
        return self.state in AWAY

    def record(self) -> GatewayRecord:
        return GatewayRecord(self.boot, self.ordering.floor, {}, self.retired, self.offline, self.answers_resync)


class Gateways:
    """All gateways. It takes each through its life, and decides whom to ask for a snapshot."""

    def __init__(self, context: Context) -> None:
        self._context, self._clock = context, context.clock
        self.known: dict[str, Gateway] = {}
        # It stands as the owner of shared users. An earlier release takes it for gone, and releases them.
        self.nobody = Gateway(SELF, Ordering(0))
        self.nobody.state = State.GONE
        self.dirty: set[str] = set()  # whose records must be written
        self.parts = Parts(context)
        self._pace = Pace()
        self._timed: dict[Gateway, None] = {}  # those with a request or a grace time
        self._gone: dict[str, bool] = {}  # ids of which only the will has been heard
        self._swept: dict[float, float] = {}  # when, for each kind of sweep
        self._obsolete: list[str] = []  # keys of records behind gaps that no longer matter
        self._listened = -inf  # when silences were last looked for
        self.next_request = self.next_release = inf  # no later than the true times

    def _feed(self, gateway: Gateway, happening: Input) -> None:
        if (state := TRANSITIONS[gateway.state].get(happening)) is None:
            return
        if (state in AWAY) != gateway.offline:
            self.dirty.add(gateway.id)
        gateway.state, gateway.release_at = state, inf
        if state in TIMED:
            gateway.release_at = self._clock.now + self._context.settings.gateway_grace_s
            self.next_release = min(self.next_release, gateway.release_at)
            self._timed[gateway] = None

    # Records

    def stand_in(self, gateway_id: str) -> Gateway:
        """Return a gateway that can own users before its record is restored."""
        return self.nobody if gateway_id == SELF else self.known.get(gateway_id) or self._add(gateway_id)

    def _add(self, gateway_id: str) -> Gateway:
        self.known[gateway_id] = Gateway(gateway_id, Ordering(self._context.settings.limits.reorder_window))
        return self.known[gateway_id]

    def restore(self, gateway_id: str, record: GatewayRecord, ahead: dict[int, AheadRecord]) -> None:
        entries = {seq: Ahead(user) for seq, user in record.ahead.items()}
        entries |= {
            n: Ahead(a.user, a.keeps_terms) for n, a in ahead.items() if a.boot == record.boot and n > record.floor
        }
        gateway = self.stand_in(gateway_id)
        gateway.ordering = Ordering(self._context.settings.limits.reorder_window, record.floor, entries)
        gateway.boot, gateway.retired = record.boot, record.retired
        gateway.state, gateway.answers_resync = State.GONE if record.offline else State.PRESENT, record.answers_resync
        gateway.heard = self._clock.now
        if changed := {*record.ahead, *(ahead.keys() - entries.keys())}:
            gateway.ordering.changed = changed
            self.dirty.add(gateway_id)

    def take_records(self) -> tuple[dict[str, object], dict[str, object]]:
        """Return what has changed of the gateways, and of the events behind their gaps."""
        records: dict[str, object] = {}
        ahead: dict[str, object] = dict.fromkeys(self._obsolete)
        for name in self.dirty:
            gateway = self.nobody if name == SELF else self.known.get(name)
            records[name] = gateway and gateway.record()
            if gateway is not None and (ordering := gateway.ordering).changed:
                for seq in ordering.changed:
                    held = seq in ordering.ahead
                    ahead[f"{name}/{seq}"] = AheadRecord(gateway.boot or "", *ordering.ahead[seq]) if held else None
                ordering.changed = set()
        self.dirty, self._obsolete = set(), []
        return records, ahead

    def _discard_ordering(self, gateway: Gateway) -> None:
        self._obsolete += [f"{gateway.id}/{seq}" for seq in {*gateway.ordering.ahead, *gateway.ordering.changed}]
        gateway.ordering = Ordering(self._context.settings.limits.reorder_window)

    # What gateways say

    def hear(self, gateway_id: str) -> Gateway | None:
        """Return the gateway that a message came from, or None if there are too many."""
        gateway = self.known.get(gateway_id)
        if gateway is None:
            if len(self.known) >= self._context.settings.limits.gateways:
                self._sweep(_IDLE_AT_LIMIT_S, every_s=1)
                if len(self.known) >= self._context.settings.limits.gateways:
                    return None
            gateway = self._add(gateway_id)
            gateway.state = State.GONE if self._gone.pop(gateway_id, False) else State.PRESENT
            self.dirty.add(gateway_id)
        gateway.heard = self._clock.now
        self._feed(gateway, Input.MESSAGE)
        return gateway

    def note_gone(self, gateway_id: str) -> None:
        """An unknown gateway is offline. Its will can overtake its first events, which then must not stay for ever."""
        self._gone[gateway_id] = True
        if len(self._gone) > self._context.settings.limits.gateways:
            del self._gone[next(iter(self._gone))]

    def _sweep(self, idle_s: float, every_s: float) -> None:
        now = self._clock.now
        if now - self._swept.get(every_s, -inf) >= every_s:
            self._swept[every_s] = now
            self.parts.expire(now)
            for gateway in [g for g in self.known.values() if not g.users and now - g.heard > idle_s]:
                del self.known[gateway.id]
                self._timed.pop(gateway, None)
                self._discard_ordering(gateway)
                self.dirty.add(gateway.id)

    def accept_boot(self, gateway: Gateway, number: Number, *, snapshot: bool) -> bool:
        """Return whether an event of this boot counts, and make the boot the present one if so.

        Boots have no order, so a straggler from an old one can pass for new. The live gateway undoes
        that with the snapshot that it is then asked for.
        """
        if number.boot == gateway.boot:
            return True
        if number.boot in gateway.retired and not (snapshot and number.seq > gateway.retired[number.boot]):
            self.ask(gateway, "boot")
            return False
        gateway.retired.pop(number.boot, None)
        if gateway.boot is not None:
            gateway.retired[gateway.boot] = gateway.ordering.top
            if len(gateway.retired) > _RETIRED_BOOTS:
                del gateway.retired[next(iter(gateway.retired))]
            self.ask(gateway, "boot")
        gateway.boot = number.boot
        self._discard_ordering(gateway)
        return True

    def beat(self, gateway: Gateway, beat: Beat) -> None:
        gateway.beat_s = beat.beat_s
        if beat.boot == gateway.boot:
            gateway.ordering.announced = max(gateway.ordering.announced, beat.last)
            # Its first snapshot is lost, as in a restore. Presume the promise, or its death would go unnoticed.
            gateway.answers_resync |= bool(beat.beat_s and beat.last and not gateway.ordering.floor)
        if gateway.request.due == inf:
            if beat.boot != gateway.boot:
                self.ask(gateway, "boot")
            elif gateway.offline:  # its `online` is lost
                self.ask(gateway, "offline")
            elif gateway.request.standing:
                self.ask(gateway, "released")

    def part(self, gateway: Gateway, part: Snapshot) -> Snapshot | None:
        """Return the whole snapshot once this is its last part."""
        assert part.number is not None
        gateway.ordering.announced = max(gateway.ordering.announced, part.number.seq)
        self.check_gap(gateway, answering=True)
        self.still_answering(gateway)
        return self.parts.add(gateway.id, part, self._clock.now)

    def set_presence(self, gateway: Gateway, *, online: bool) -> None:
        before = gateway.state
        self.dirty.add(gateway.id)
        self._feed(gateway, Input.ONLINE if online else Input.OFFLINE)
        if online:
            if before is State.OFFLINE_DOUBTED and gateway.answers_resync:  # it may be an old word, from the queue
                self._feed(gateway, Input.DOUBT)
            if before in AWAY and (gateway.request.standing or not gateway.users):
                self.ask(gateway, "released")
        else:
            self.ask(gateway, "offline")  # the will of an old connection can follow a new one's `online`
            if gateway.boot == "":  # without a boot, this is the only sign that seq may start again
                gateway.boot = None

    # Requests for snapshots

    def ask(self, gateway: Gateway, reason: str) -> None:
        gateway.request.renew(reason, self._clock.now)
        self.next_request = min(self.next_request, gateway.request.due)
        self._timed[gateway] = None

    def check_gap(self, gateway: Gateway, *, answering: bool = False) -> None:
        """Ask about a gap. One that is only the rest of a snapshot is asked about if that stops coming."""
        if gateway.request.due == inf and gateway.ordering.has_gap:
            self.ask(gateway, "gap")
            if answering:
                gateway.request.send(self._clock.now, insist=True)

    def still_answering(self, gateway: Gateway) -> None:
        gateway.request.postpone(self._clock.now)
        gateway.heard = self._clock.now
        self._pace.prolong(gateway.id, self._clock.now)

    def snapshot_applied(self, gateway: Gateway, snapshot: Snapshot, answers: int | None) -> None:
        """`answers` is the serial of the request that had been sent when the snapshot began."""
        gateway.answers_resync, gateway.beat_s = snapshot.answers_resync, snapshot.beat_s
        self._pace.answered(gateway.id, len(snapshot.users))
        self._feed(gateway, Input.SNAPSHOT)
        # It says nothing of the users that later events have named, and those may have been released since.
        if answers == gateway.request.serial and not gateway.ordering.ahead:
            gateway.request.due, gateway.request.standing = inf, False

    def excuse(self, gateway: Gateway) -> None:
        """The gateway shares its users from now on, and so has no snapshot to give."""
        if gateway.answers_resync or gateway.ordering.has_gap:
            gateway.answers_resync, gateway.beat_s, gateway.boot = False, None, None
            self._discard_ordering(gateway)
            self._feed(gateway, Input.SNAPSHOT)
            self.dirty.add(gateway.id)
        gateway.request.due, gateway.request.standing = inf, False

    def reconnected(self) -> None:
        """The broker may have lost events, and wills too."""
        for gateway in self.known.values():
            self._doubt(gateway, "reconnect")

    def _doubt(self, gateway: Gateway, reason: str) -> None:
        gateway.heard = self._clock.now
        if gateway.offline or gateway.answers_resync:  # the silence of any other means nothing
            self._feed(gateway, Input.DOUBT)
        self.ask(gateway, reason)

    def due_requests(self) -> Iterator[Gateway]:
        now = self._clock.now
        self._sweep(_IDLE_S, every_s=60)
        if now < self.next_request:
            return
        self._pace.expire(now)
        for gateway in list(self._timed):
            request = gateway.request
            if request.due > now:
                continue
            if request.reason == "gap" and request.retry_s and not gateway.ordering.has_gap:
                request.due = inf
            elif self._pace.admit(gateway.id, len(gateway.users) or (0 if gateway.boot else None), now):
                request.send(now, insist=(gateway.answers_resync or gateway.ordering.has_gap) and not gateway.offline)
                self._feed(gateway, Input.REQUEST)
                yield gateway
        self._timed = {g: None for g in self._timed if min(g.request.due, g.release_at) < inf}
        self.next_request = min((gateway.request.due for gateway in self._timed), default=inf)

    # Silence

    def notice_silence(self) -> None:
        """A full queue can drop a will, so a gateway that has stopped beating must answer like any in doubt."""
        now = self._clock.now
        if now - self._listened >= 1:
            self._listened = now
            for gateway in self.known.values():
                silent = gateway.beat_s and now - gateway.heard > _MISSED_BEATS * gateway.beat_s
                if silent and gateway.answers_resync and gateway.state is State.PRESENT:
                    self._doubt(gateway, "silence")

    def due_releases(self, heard_until: float) -> list[Gateway]:
        """Return those whose grace time had ended by a moment up to which every message has arrived."""
        if heard_until < self.next_release:
            return []
        due = [gateway for gateway in self._timed if gateway.release_at <= heard_until]
        self.next_release = min((g.release_at for g in self._timed if g.release_at > heard_until), default=inf)
        return due

    def give_up(self, gateway: Gateway, heard_until: float) -> bool:
        """Take the gateway for gone, unless it has spoken since it fell due. Return whether its users must go."""
        if gateway.release_at > heard_until or self.known.get(gateway.id) is not gateway:
            return False
        self._feed(gateway, Input.TIME_UP)
        self.parts.drop(gateway.id)
        if gateway.users:
            gateway.request.standing = True
            self.ask(gateway, "released")
        return bool(gateway.users)
