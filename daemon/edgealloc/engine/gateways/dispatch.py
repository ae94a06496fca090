"""A gateway's message, event by event: to the owners of users, or to the users who are shared."""

from collections.abc import Iterator

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Gather, Place
from edgealloc.engine.context import Cause, Context
from edgealloc.protocol.decode import Event, decode_events
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Beat, Departure, Placement, Refusal, Snapshot
from edgealloc.protocol.sharing import DECLINED, Refused, Request
from edgealloc.system.host import host

from .admission import Admission
from .gathering import gathered
from .owners import Owners
from .registry import Gateway, Gateways
from .requests import Requests
from .shared import SharedUsers


class Dispatch:
    """Applies the events of a message in order, and counts what becomes of them."""

    def __init__(
        self, allocator: Allocator, gateways: Gateways, owners: Owners, shared: SharedUsers, context: Context
    ) -> None:
        self._allocator, self._gateways, self._owners, self._shared = allocator, gateways, owners, shared
        self._context, self._outcomes, self._refuse = context, owners.outcomes, owners.refuse
        self._requests = Requests(allocator, owners, shared, context)
        self._levels = [level.name for level in allocator.model.levels]
        self._slice = host().slice_size

    def apply(self, gateway: Gateway, payload: bytes) -> Iterator[None]:
        events: list[Event] = []
        for event in decode_events(payload, self._context.settings.limits, self._levels):
            events.append(event)
            if not len(events) % (10 * self._slice):
                yield
        rooms = [self._room_entered(event) for event in events] if len(events) > 1 else []
        for index, each in enumerate(gathered(events, rooms) if any(rooms) else events):
            if index and not index % self._slice:
                yield
            if isinstance(each, list):
                self._together(gateway, each)
            else:
                yield from self._one(gateway, each)
        self._gateways.check_gap(gateway)

    def _one(self, gateway: Gateway, event: Event) -> Iterator[None]:
        owners = self._owners
        if isinstance(event, Departure):
            if owners.is_shared_with(gateway, event.user):
                event = Request("leave", event.user, number=event.number)
            else:
                self._shared.let_go(gateway, event.user)
        if isinstance(event, Beat):
            self._gateways.beat(gateway, event)
            self._outcomes["beat", "applied"] += 1
        elif isinstance(event, Refusal):
            self._tell(gateway, event)
            self._outcomes["invalid", "refused"] += not event.remark
            owners.count_refused(gateway, event)
        elif isinstance(event, Snapshot):
            outcome = owners.objection(gateway, event) or (yield from owners.part(gateway, event))
            self._outcomes["snapshot", outcome] += 1
        elif isinstance(event, Request):
            if not (objection := owners.objection(gateway, event)):
                try:
                    yield from self._requests.apply(gateway, event)
                except FieldError as error:
                    objection = self._refused(gateway, event, error)
            self._outcomes[event.type, objection or "applied"] += 1
        else:
            outcome = self._objection(gateway, event) or owners.single(gateway, event)
            self._outcomes[event.type if isinstance(event, Placement) else "leave", outcome] += 1

    def _objection(self, gateway: Gateway, event: Placement | Departure | Request) -> str | None:
        """A gateway that is resuming sends its joins again in place of a snapshot."""
        objection = self._owners.objection(gateway, event)
        if objection or not (isinstance(event, Placement) and event.type == "join" and event.number):
            return objection
        return "stale" if self._shared.is_old_word(gateway, event) else None

    def _refused(self, gateway: Gateway, event: Placement | Request, error: FieldError) -> str:
        receipt = event.receipt if isinstance(event, Request) else None
        self._tell(gateway, Refusal(error.field, error.cause, event.user or None, event.number, error.code, receipt))
        return "declined" if error.code in DECLINED else "refused"

    def _tell(self, gateway: Gateway, refusal: Refusal) -> None:
        """A refusal goes where its gateway waits for it: into its feed, or else to its errors."""
        answer = refusal.receipt and Refused(refusal.receipt, refusal.code, refusal.field, refusal.cause)
        if not (answer and self._shared.feeds.answer(gateway.id, answer)):
            self._refuse(gateway.id, refusal)

    def _room_entered(self, event: Event) -> str | None:
        """Return the room of a join, or of a move into another. A request with a stamp or a receipt stands alone."""
        if not isinstance(event, Placement | Request) or event.terms is None:
            return None
        if isinstance(event, Request) and (event.stamp_us or event.receipt):
            return None
        reported, room = self._allocator.reported(event.user), event.terms.room
        return None if event.type == "move" and reported and reported[1].room == room else room

    def _together(self, gateway: Gateway, events: list[Event]) -> None:
        admission, members = self._owners.admission(), list[Place]()
        for event in events:
            assert isinstance(event, Placement | Request)
            if not (objection := self._objection(gateway, event)):
                try:
                    members += filter(None, [self._admit(gateway, event, admission)])
                except FieldError as error:
                    objection = self._refused(gateway, event, error)
            self._outcomes[event.type, objection or "applied"] += 1
        if len(members) == 1:
            self._allocator.apply(members[0])
        elif members:
            cause = Cause("room", members[0].terms.room, gateway.id)
            self._allocator.apply(Gather(members, at=self._context.clock.wall, cause=cause))

    def _admit(self, gateway: Gateway, event: Placement | Request, admission: Admission) -> Place | None:
        if isinstance(event, Placement):
            self._owners.overtake(event.user)
            return self._owners.admit(gateway, event, Cause(event.type, event.user, gateway.id), admission)
        return self._shared.admit(gateway, event, admission)
