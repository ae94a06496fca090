"""Which gateway owns which user, and what each kind of event does to that.

Long work is a generator that yields now and then, so that other gateways are answered meanwhile.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from math import ceil

import structlog

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Leave, Place
from edgealloc.core.model import NO_TERMS, Terms
from edgealloc.engine.context import Cause, Context
from edgealloc.protocol.decode import decode_members
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Departure, Placement, Refusal, Snapshot
from edgealloc.protocol.sharing import Request
from edgealloc.system.host import host

from .admission import Admission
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
        self.outcomes, self.refuse = outcomes, refuse
        self._levels = [level.name for level in allocator.model.levels]
        self._slice = host().slice_size
        self.of: dict[str, Gateway] = {}  # by user
        self.nobody = gateways.nobody  # the owner of shared users
        self.on_taken: Callable[[str], None] = lambda user: None  # a gateway has taken a shared user
        self.is_old_word: Callable[[Gateway, Placement], bool] = lambda gateway, said: False  # of a shared user
        self.refuses_dots = False  # for the broker's sake
        self.dirty: set[str] = set()
        self.claims = Claims()
        self._overtaken: dict[Gateway, set[str]] = {}  # users heard of since a snapshot began
        allocator.on_linger_end(self._follow)

    def count_refused(self, gateway: Gateway, refusal: Refusal) -> None:
        """A bad event's seq is not missing."""
        number = refusal.number
        if number is not None and not refusal.remark:
            self._gateways.dirty.add(gateway.id)
            if self._gateways.accept_boot(gateway, number, snapshot=False) and not gateway.ordering.seen(number.seq):
                gateway.ordering.record(number.seq, None)

    def objection(self, gateway: Gateway, event: Placement | Departure | Snapshot | Request) -> str | None:
        """Return why a numbered event no longer counts, or None if it does."""
        number = event.number
        if number is not None or isinstance(event, Snapshot):
            self._gateways.dirty.add(gateway.id)
        if number is None:
            return None
        if not self._gateways.accept_boot(gateway, number, snapshot=isinstance(event, Snapshot)):
            return "stale"
        ordering = gateway.ordering
        if ordering.seen(number.seq):
            if not number.boot and number.seq == 1 < ordering.floor:
                cause = "1 has been seen before, so this is ignored; if the gateway restarted, it must send a new boot"
                self.refuse(gateway.id, Refusal("seq", cause, getattr(event, "user", "") or None, number, "stale_seq"))
            return "duplicate"
        if isinstance(event, Snapshot):
            return None
        terms = event.terms if isinstance(event, Placement) else NO_TERMS
        stale = ordering.superseded(event.user, number.seq)
        if stale and terms is not None:
            self._late_terms(gateway, event.user, terms, number.seq)
        ordering.record(number.seq, event.user or None, keeps_terms=terms is None)
        return "stale" if stale else None

    def is_shared_with(self, gateway: Gateway, user_id: str) -> bool:
        """Return whether the gateway's plain leave ends a shared user. That of its former owner is only a handover."""
        return self.of.get(user_id) is self.nobody and gateway.id not in self.claims.on.get(user_id, ())

    def _late_terms(self, gateway: Gateway, user_id: str, terms: Terms, seq: int) -> None:
        """A move without terms has overtaken the event that says what they are."""
        reported = self._allocator.reported(user_id)
        if reported and self.of.get(user_id) is gateway and not gateway.ordering.terms_superseded(user_id, seq):
            self._place(gateway, Placement("move", user_id, reported[0], terms), Cause("move", user_id, gateway.id))

    def single(self, gateway: Gateway, event: Placement | Departure) -> str:
        if isinstance(event, Departure):
            return self._leave(gateway, event.user, Cause("leave", event.user, gateway.id))
        self.overtake(event.user)
        return self._place(gateway, event, Cause(event.type, event.user, gateway.id))

    def overtake(self, user_id: str) -> None:
        """Keep the snapshots that are being applied from undoing newer word of this user."""
        for heard in self._overtaken.values():
            heard.add(user_id)

    def admission(self) -> Admission:
        return Admission(self._allocator, self._context.settings.limits, refuses_dots=self.refuses_dots)

    def _place(self, gateway: Gateway, event: Placement, cause: Cause) -> str:
        try:
            self._allocator.apply(self.admit(gateway, event, cause, self.admission()))
        except FieldError as limit:
            self.refuse(gateway.id, limit.refusal("", event.user, event.number))
            return "refused"
        return "applied"

    def admit(self, gateway: Gateway, event: Placement, cause: Cause, admission: Admission) -> Place:
        """Make the user this gateway's, and return what to tell the core. Raise `FieldError` at a limit."""
        name, reported = event.user, self._allocator.reported(event.user)
        terms = event.terms or (reported[1] if reported else NO_TERMS)
        admission.check(name, event.where, terms)
        if self.of.get(name) is self.nobody:
            self.on_taken(name)
        if self.of.get(name) is not gateway or reported != (event.where, terms):  # or else there is nothing to store
            self._hand_over(name, gateway, gateway)
        cause = cause._replace(kind="join") if cause.kind == "move" and not reported else cause
        return Place(name, event.where, terms, at=self._clock.wall, cause=cause)

    def _hand_over(self, user_id: str, new: Gateway, by: Gateway) -> None:
        owner = self.of.get(user_id)
        if owner is not new:
            if owner is not None:
                del owner.users[user_id]
                self.claims.withdraw(by.id, user_id)
                if owner not in (by, self.nobody) and (reported := self._allocator.reported(user_id)):
                    self.claims.add(owner.id, user_id, digest(*reported))
            self.of[user_id], new.users[user_id] = new, None
        self.dirty.add(user_id)

    def disown(self, user_id: str, by: Gateway) -> None:
        """Make a user, who is present or about to be placed, a shared one."""
        if not self.nobody.users:
            self._gateways.dirty.add(self.nobody.id)
        self.overtake(user_id)
        self._hand_over(user_id, self.nobody, by)

    def excuse(self, gateway: Gateway) -> None:
        """The gateway owns nobody from now on."""
        self._gateways.excuse(gateway)
        for user_id in list(self.claims.of.get(gateway.id, ())):
            self._leave(gateway, user_id, Cause("leave"))

    def _leave(self, gateway: Gateway, user_id: str, cause: Cause) -> str:
        if self.of.get(user_id) is not gateway:
            if self.claims.withdraw(gateway.id, user_id):
                self.dirty.add(user_id)
            return "ignored"
        for claimant in self.end(user_id, cause, at_once=cause.kind == "release"):
            if claimant in self._gateways.known:
                self._gateways.ask(self._gateways.known[claimant], "handover")
        return "applied"

    def end(self, user_id: str, cause: Cause, *, at_once: bool = False) -> list[str]:
        """Have a user leave, whoever owns it. Return the gateways that had a claim on it."""
        if user_id in self.of:
            self._allocator.apply(Leave(user_id, at_once, at=self._clock.wall, cause=cause))
            self._follow(user_id)
        return self.claims.drop(user_id)

    def _follow(self, user_id: str) -> None:
        """A user who lingers stays its gateway's until it has really gone."""
        self.dirty.add(user_id)
        if user_id not in self._allocator.users and user_id in self.of:
            del self.of.pop(user_id).users[user_id]

    def record(self, user_id: str) -> tuple[str, dict[str, int] | None]:
        """Return the user's owner, and the claims of others."""
        claims = self.claims.on.get(user_id)
        return self.of[user_id].id if user_id in self.of else "", claims and dict(claims)

    def part(self, gateway: Gateway, part: Snapshot) -> Generator[None, None, str]:
        try:
            snapshot = part if part.parts == 1 else self._gateways.part(gateway, part)
        except FieldError as error:
            self.refuse(gateway.id, error.refusal(part.path, None, part.number))
            return "refused"
        if snapshot is None:
            return "part"
        answers = gateway.request.serial if gateway.request.retry_s else None
        self._overtaken[gateway] = set()
        try:
            yield from self._snapshot(gateway, snapshot)
        finally:
            del self._overtaken[gateway]
        self._gateways.dirty.add(gateway.id)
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
                self.refuse(gateway.id, member)
                if member.user is not None:
                    members.setdefault(member.user, None)
            if not index % (10 * self._slice):
                yield
        gone = [user for user in (*gateway.users, *self.claims.of.get(gateway.id, ())) if user not in members]
        for index, user in enumerate([*gone, *members], start=1):
            placement = members.get(user)
            if snapshot.number and gateway.ordering.superseded(user, snapshot.number.seq):
                if terms := NO_TERMS if user not in members else placement and placement.terms:
                    self._late_terms(gateway, user, terms, snapshot.number.seq)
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
        reported = self._allocator.reported(placement.user)
        if self.is_old_word(gateway, placement):
            return False
        if self.of.get(placement.user) is not gateway:
            return not self.claims.repeats(gateway.id, placement.user, placement.where, placement.terms)
        return reported is None or (placement.where, placement.terms or reported[1]) != reported

    def release(self, gateway: Gateway, heard_until: float) -> Iterator[None]:
        if not self._gateways.give_up(gateway, heard_until):
            return
        log.warning("releasing the users of an offline gateway", gateway=gateway.id, users=len(gateway.users))
        for index, user in enumerate(list(gateway.users), start=1):
            self._leave(gateway, user, Cause("release", None, gateway.id))
            if not index % self._slice:
                yield
