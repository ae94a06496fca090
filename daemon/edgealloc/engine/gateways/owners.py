"""Which gateway owns which user, and what each kind of event does to that.

Long work is a generator that yields now and then, so that other gateways are answered meanwhile.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from math import ceil

import structlog

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Leave, Place
from edgealloc.core.model import ANYWHERE, MAX_ROOM_SIZE, NO_TERMS, Terms, Where
from edgealloc.engine.context import Cause, Context
from edgealloc.protocol.decode import decode_events, decode_members
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Beat, Departure, Placement, Refusal, Snapshot
from edgealloc.protocol.topics import DOTS
from edgealloc.system.host import host

from .claims import Claims, digest
from .registry import Gateway, Gateways

log = structlog.get_logger()


class Owners:
    """Applies gateways' events to the users that they own."""

    def __init__(
        self,
        allocator: Allocator,
        gateways: Gateways,
        context: Context,
        outcomes: Counter[tuple[str, str]],
        refuse: Callable[[str, Refusal], None],
    ) -> None:
        self._allocator, self._gateways, self._clock, self._context = allocator, gateways, context.clock, context
        self._outcomes, self._refuse = outcomes, refuse
        self._levels = [level.name for level in allocator.model.levels]
        self._slice = host().slice_size
        self.of: dict[str, Gateway] = {}  # by user
        self.refuses_dots = False  # for the broker's sake
        self.dirty: set[str] = set()
        self.claims = Claims()
        self._overtaken: dict[Gateway, set[str]] = {}  # users heard of since a snapshot began
        allocator.on_linger_end(self._follow)

    def apply(self, gateway: Gateway, payload: bytes) -> Iterator[None]:
        for index, event in enumerate(decode_events(payload, self._context.settings.limits, self._levels)):
            if index and not index % self._slice:
                yield
            if isinstance(event, Beat):
                self._gateways.beat(gateway, event)
                self._outcomes["beat", "applied"] += 1
                continue
            if isinstance(event, Refusal):
                self._bad(gateway, event)
            elif isinstance(event, Snapshot):
                outcome = self._objection(gateway, event) or (yield from self._part(gateway, event))
                self._outcomes["snapshot", outcome] += 1
            else:
                outcome = self._objection(gateway, event) or self._single(gateway, event)
                self._outcomes[event.type if isinstance(event, Placement) else "leave", outcome] += 1
            self._gateways.dirty.add(gateway.id)
        self._gateways.check_gap(gateway)

    def _bad(self, gateway: Gateway, refusal: Refusal) -> None:
        self._refuse(gateway.id, refusal)
        if not refusal.remark:
            self._outcomes["invalid", "refused"] += 1
            number = refusal.number
            counts = number is not None and self._gateways.accept_boot(gateway, number, snapshot=False)
            if number is not None and counts and not gateway.ordering.seen(number.seq):
                gateway.ordering.record(number.seq, None)

    def _objection(self, gateway: Gateway, event: Placement | Departure | Snapshot) -> str | None:
        """Return why a numbered event no longer counts, or None if it does."""
        number = event.number
        if number is None:
            return None
        if not self._gateways.accept_boot(gateway, number, snapshot=isinstance(event, Snapshot)):
            return "stale"
        ordering = gateway.ordering
        if ordering.seen(number.seq):
            if not number.boot and number.seq == 1 < ordering.floor:
                cause = "1 has been seen before, so this is ignored; if the gateway restarted, it must send a new boot"
                self._refuse(gateway.id, Refusal("seq", cause, getattr(event, "user", None), number, "stale_seq"))
            return "duplicate"
        if isinstance(event, Snapshot):
            return None
        terms = event.terms if isinstance(event, Placement) else NO_TERMS
        stale = ordering.superseded(event.user, number.seq)
        if stale and terms is not None:
            self._late_terms(gateway, event.user, terms, number.seq)
        ordering.record(number.seq, event.user, keeps_terms=terms is None)
        return "stale" if stale else None

    def _late_terms(self, gateway: Gateway, user_id: str, terms: Terms, seq: int) -> None:
        """A move without terms has overtaken the event that says what they are."""
        reported = self._allocator.reported(user_id)
        if reported and self.of.get(user_id) is gateway and not gateway.ordering.terms_superseded(user_id, seq):
            self._place(gateway, Placement("move", user_id, reported[0], terms), Cause("move", user_id, gateway.id))

    def _single(self, gateway: Gateway, event: Placement | Departure) -> str:
        if isinstance(event, Departure):
            return self._leave(gateway, event.user, Cause("leave", event.user, gateway.id))
        for heard in self._overtaken.values():
            heard.add(event.user)
        return self._place(gateway, event, Cause(event.type, event.user, gateway.id))

    def _no_place_for(self, user_id: str, where: Where, terms: Terms) -> FieldError | None:
        limits, user, grid = (
            self._context.settings.limits,
            self._allocator.users.get(user_id),
            self._allocator.coverage.users,
        )
        if self.refuses_dots and "." in user_id:
            return FieldError("user", DOTS)
        if user is None and len(self.of) >= limits.users:
            return FieldError(
                "user", f"there are {limits.users} users, which is the limit (limits.users)", "over_limit"
            )
        room = terms.room and self._allocator.rooms.get(terms.room)
        if room and len(room.members) >= MAX_ROOM_SIZE and user not in room.members:
            return FieldError("terms.room", f"it has {MAX_ROOM_SIZE} members, which is the limit", "over_limit")
        if isinstance(where, tuple) or where == ANYWHERE:
            return None
        had = 0 if user is None or isinstance(user.where, tuple) else len(user.where)
        if len(where) > had and grid.names + len(where) - had > limits.named_total:
            cause = (
                f"users name {grid.names} servers in all, and {limits.named_total} is the limit (limits.named_total)"
            )
            return FieldError("servers", cause, "over_limit")
        if grid.distinct_names + len(where) > 2 * limits.servers + limits.named_servers and not all(
            map(grid.is_named, where)
        ):
            cause = f"users name {grid.distinct_names} different servers, which is twice limits.servers"
            return FieldError("servers", cause, "over_limit")
        return None

    def _place(self, gateway: Gateway, event: Placement, cause: Cause) -> str:
        name, owner = event.user, self.of.get(event.user)
        reported = self._allocator.reported(name)
        terms = event.terms or (reported[1] if reported else NO_TERMS)
        if limit := self._no_place_for(name, event.where, terms):
            self._refuse(gateway.id, limit.refusal("", name, event.number))
            return "refused"
        if owner is not gateway:
            if owner is not None:
                del owner.users[name]
                self.claims.withdraw(gateway.id, name)
                if reported:
                    self.claims.add(owner.id, name, digest(*reported))
            self.of[name], gateway.users[name] = gateway, None
        self.dirty.add(name)
        self._allocator.apply(Place(name, event.where, terms, at=self._clock.wall, cause=cause))
        return "applied"

    def _leave(self, gateway: Gateway, user_id: str, cause: Cause) -> str:
        if self.of.get(user_id) is not gateway:
            if self.claims.withdraw(gateway.id, user_id):
                self.dirty.add(user_id)
            return "ignored"
        self._allocator.apply(Leave(user_id, cause.kind == "release", at=self._clock.wall, cause=cause))
        self._follow(user_id)
        for claimant in self.claims.drop(user_id):
            if claimant in self._gateways.known:
                self._gateways.ask(self._gateways.known[claimant], "handover")
        return "applied"

    def _follow(self, user_id: str) -> None:
        """A user who lingers stays its gateway's until it has really gone."""
        self.dirty.add(user_id)
        if user_id not in self._allocator.users and user_id in self.of:
            del self.of.pop(user_id).users[user_id]

    def record(self, user_id: str) -> tuple[str, dict[str, int] | None]:
        """Return the user's owner, and the claims of others."""
        claims = self.claims.on.get(user_id)
        return self.of[user_id].id if user_id in self.of else "", claims and dict(claims)

    def _part(self, gateway: Gateway, part: Snapshot) -> Generator[None, None, str]:
        try:
            snapshot = part if part.parts == 1 else self._gateways.part(gateway, part)
        except FieldError as error:
            self._refuse(gateway.id, error.refusal(part.path, None, part.number))
            return "refused"
        if snapshot is None:
            return "part"
        answers = gateway.request.serial if gateway.request.retry_s else None
        self._overtaken[gateway] = set()
        try:
            yield from self._snapshot(gateway, snapshot)
        finally:
            del self._overtaken[gateway]
        # Recorded last: after a crash half-way, the redelivered snapshot must still count.
        if snapshot.number is not None:
            gateway.ordering.record_snapshot(snapshot.number.seq)
        self._gateways.snapshot_applied(gateway, snapshot, answers)
        return "applied"

    def _snapshot(self, gateway: Gateway, snapshot: Snapshot) -> Iterator[None]:
        cause, overtaken = Cause("snapshot", None, gateway.id), self._overtaken[gateway]
        members: dict[str, Placement | None] = {}  # None: a bad entry, whose user stays as it is
        for index, member in enumerate(decode_members(snapshot, self._context.settings.limits, self._levels), start=1):
            if isinstance(member, Placement):
                members[member.user] = member
            else:
                self._refuse(gateway.id, member)
                if member.user is not None:
                    members.setdefault(member.user, None)
            if not index % (10 * self._slice):
                yield
        gone = [user for user in (*gateway.users, *self.claims.of.get(gateway.id, ())) if user not in members]
        for index, user in enumerate([*gone, *members], start=1):
            placement = members.get(user)
            if snapshot.number and gateway.ordering.superseded(user, snapshot.number.seq):
                if placement or user not in members:
                    self._late_terms(gateway, user, (placement and placement.terms) or NO_TERMS, snapshot.number.seq)
            elif user not in members:
                self._leave(gateway, user, cause)
            elif placement and self._is_news(gateway, placement):
                if user in overtaken and user in self.of and self._allocator.reported(user):
                    self.claims.add(gateway.id, user, digest(placement.where, placement.terms or NO_TERMS))
                    self.dirty.add(user)
                else:
                    self._place(gateway, placement, cause)
            if not index % ceil(self._slice / 4):
                self._gateways.still_answering(gateway)
                yield

    def _is_news(self, gateway: Gateway, placement: Placement) -> bool:
        if self.of.get(placement.user) is not gateway:
            return not self.claims.repeats(gateway.id, placement.user, placement.where, placement.terms or NO_TERMS)
        return (placement.where, placement.terms) != self._allocator.reported(placement.user)

    def release(self, gateway: Gateway, heard_until: float) -> Iterator[None]:
        if not self._gateways.give_up(gateway, heard_until):
            return
        log.warning("releasing the users of an offline gateway", gateway=gateway.id, users=len(gateway.users))
        for index, user in enumerate(list(gateway.users), start=1):
            self._leave(gateway, user, Cause("release", None, gateway.id))
            if not index % self._slice:
                yield
