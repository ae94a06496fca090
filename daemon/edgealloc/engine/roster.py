"""Which gateway owns which user, and what each kind of event does to that.

Long work is a generator that yields now and then, so that other gateways are answered meanwhile.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterator

import structlog

from edgealloc.core.allocator import Allocator
from edgealloc.protocol.decode import decode_events, decode_members
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Beat, Departure, Event, Placement, Refusal, Snapshot
from edgealloc.settings.schema import Limits
from edgealloc.system.host import host

from .gateways import Gateway, Gateways

log = structlog.get_logger()
_RIVALS = 8


class Roster:
    def __init__(
        self,
        allocator: Allocator,
        gateways: Gateways,
        limits: Limits,
        outcomes: Counter[tuple[str, str]],
        refuse: Callable[[str, Refusal], None],
    ) -> None:
        self._allocator = allocator
        self._gateways = gateways
        self._limits = limits
        self._outcomes = outcomes
        self._refuse = refuse
        self._slice = host().slice_size
        self.dirty: set[str] = set()
        # Gateways that lost a user to another, and have not said that it left them. Topics have no
        # common order, so one of them may be where the user really is.
        self._rivals: dict[str, tuple[str, ...]] = {}
        self._overtaken: dict[Gateway, set[str]] = {}  # users heard of since a snapshot began

    def apply(self, gateway: Gateway, payload: bytes) -> Iterator[None]:
        for index, event in enumerate(decode_events(payload, self._limits)):
            if index and not index % self._slice:
                yield
            if isinstance(event, Beat):
                self._gateways.beat(gateway, event)
                self._outcomes["beat", "applied"] += 1
                continue
            kind = _kind(event)
            outcome = self._objection(gateway, event)
            if outcome is None:
                self._allocator.state.cause = kind, getattr(event, "user", None), gateway.id
                if isinstance(event, Snapshot):
                    outcome = yield from self._part(gateway, event)
                else:
                    outcome = self._single(gateway, event)
            self._outcomes[kind, outcome] += 1
            self._gateways.dirty.add(gateway.id)
        self._gateways.check_gap(gateway)

    def _objection(self, gateway: Gateway, event: Placement | Departure | Snapshot | Refusal) -> str | None:
        """Return why a numbered event no longer counts, or None if it does."""
        number = event.number
        if number is None:
            return None
        counts = self._gateways.accept_boot(gateway, number, snapshot=isinstance(event, Snapshot))
        ordering = gateway.ordering
        if isinstance(event, Refusal):
            if counts and not ordering.seen(number.seq):
                ordering.record(number.seq, None)
            return None
        if not counts:
            return "stale"
        if ordering.seen(number.seq):
            if not number.boot and number.seq == 1 < ordering.floor:
                cause = "1 has been seen before, so this is ignored; if the gateway restarted, it must send a new boot"
                self._refuse(gateway.id, Refusal("seq", cause, getattr(event, "user", None), number))
            return "duplicate"
        if isinstance(event, Snapshot):
            return None
        stale = ordering.superseded(event.user, number.seq)
        ordering.record(number.seq, event.user)
        return "stale" if stale else None

    def _single(self, gateway: Gateway, event: Placement | Departure | Refusal) -> str:
        if isinstance(event, Refusal):
            self._refuse(gateway.id, event)
            return "refused"
        if isinstance(event, Departure):
            return self._leave(gateway, event.user)
        for heard in self._overtaken.values():
            heard.add(event.user)
        return self._place(gateway, event)

    def _place(self, gateway: Gateway, event: Placement) -> str:
        users = self._allocator.users
        if len(users) >= self._limits.users and event.user not in users:
            cause = f"there are {self._limits.users} users, which is the limit (limits.users)"
            self._refuse(gateway.id, Refusal("user", cause, event.user, event.number))
            return "refused"
        user = self._allocator.place(event.user, event.where)
        if user.gateway != gateway.id:
            if user.gateway:
                self._gateways.known[user.gateway].users.remove(user)
                self._withdraw(gateway, user.id)
                self._add_rival(user.gateway, user.id)
            user.gateway = gateway.id
            gateway.users.add(user)
        self.dirty.add(user.id)
        return "applied"

    def _add_rival(self, gateway_id: str, user_id: str) -> None:
        others = [rival for rival in self._rivals.get(user_id, ()) if rival != gateway_id]
        self._rivals[user_id] = (*others, gateway_id)[-_RIVALS:]

    def _withdraw(self, gateway: Gateway, user_id: str) -> None:
        if others := tuple(rival for rival in self._rivals.pop(user_id, ()) if rival != gateway.id):
            self._rivals[user_id] = others

    def _leave(self, gateway: Gateway, user_id: str) -> str:
        user = self._allocator.users.get(user_id)
        if user is None or user.gateway != gateway.id:
            self._withdraw(gateway, user_id)
            return "ignored"
        gateway.users.remove(user)
        self._allocator.leave(user_id)
        self.dirty.add(user_id)
        for rival in self._rivals.pop(user_id, ()):
            if rival in self._gateways.known:
                self._gateways.ask(self._gateways.known[rival], "handover")
        return "applied"

    def _part(self, gateway: Gateway, part: Snapshot) -> Generator[None, None, str]:
        try:
            snapshot = part if part.parts == 1 else self._gateways.part(gateway, part)
        except FieldError as error:
            self._refuse(gateway.id, Refusal(part.path + error.field, error.cause, None, part.number))
            return "refused"
        if snapshot is None:
            return "part"
        yield from self._snapshot(gateway, snapshot)
        return "applied"

    def _snapshot(self, gateway: Gateway, snapshot: Snapshot) -> Iterator[None]:
        state, ordering = self._allocator.state, gateway.ordering
        cause = state.cause
        seq = snapshot.number.seq if snapshot.number else None
        answers = gateway.request.serial if gateway.request.retry_s else None
        overtaken = self._overtaken[gateway] = set()
        try:
            members: dict[str, Placement | None] = {}  # None: a bad entry, whose user stays as it is
            for index, member in enumerate(decode_members(snapshot, self._limits), start=1):
                if isinstance(member, Placement):
                    members[member.user] = member
                else:
                    self._refuse(gateway.id, member)
                    if member.user is not None:
                        members.setdefault(member.user, None)
                if not index % (10 * self._slice):
                    yield
            gone = [user.id for user in gateway.users if user.id not in members]
            for index, user in enumerate([*gone, *members], start=1):
                state.cause = cause
                if seq is not None and ordering.superseded(user, seq):
                    pass
                elif user not in members:
                    self._leave(gateway, user)
                elif (placement := members[user]) and self._is_news(gateway, placement):
                    if user in overtaken and user in self._allocator.users:
                        self._add_rival(gateway.id, user)
                    else:
                        self._place(gateway, placement)
                if not index % self._slice:
                    self._gateways.still_answering(gateway)
                    yield
        finally:
            del self._overtaken[gateway]
        # Recorded last: after a crash half-way, the redelivered snapshot must still count.
        if seq is not None:
            ordering.record_snapshot(seq)
        self._gateways.snapshot_applied(gateway, snapshot, answers)

    def _is_news(self, gateway: Gateway, placement: Placement) -> bool:
        user = self._allocator.users.get(placement.user)
        if user is None or user.gateway != gateway.id:
            return True
        return placement.where != ((user.lat, user.lon) if user.named is None else list(user.named))

    def release(self, gateway: Gateway, heard_until: float) -> Iterator[None]:
        if not self._gateways.give_up(gateway, heard_until):
            return
        log.warning("releasing the users of an offline gateway", gateway=gateway.id, users=len(gateway.users))
        for index, user in enumerate([user.id for user in gateway.users], start=1):
            self._allocator.state.cause = "release", None, gateway.id
            self._leave(gateway, user)
            if not index % self._slice:
                yield


def _kind(event: Event) -> str:
    if isinstance(event, Placement):
        return event.type
    return "leave" if isinstance(event, Departure) else "snapshot" if isinstance(event, Snapshot) else "invalid"
