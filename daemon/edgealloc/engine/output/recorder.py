"""What the core is told and what it decides, as lines of a history."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import NEVER, User, by_number
from edgealloc.core.events import Change, Describe, Event, Gather, Leave, Place, Resume, Review, Tick
from edgealloc.core.model import ANYWHERE, NO_TERMS, UNIT, ServerSpec, Terms, Where
from edgealloc.engine.context import Cause, Context
from edgealloc.engine.gateways.shared import SharedUsers
from edgealloc.engine.servers.fleet import Fleet
from edgealloc.protocol.terms import terms_json
from edgealloc.store.history import Line

from .journal import Journal

_MOST_WAITED_FOR = 32  # with more servers to choose from, a user waits for none in particular
_terms_json = lru_cache(maxsize=4096)(terms_json)


class OverheardAllocator(Allocator):
    """Keeps the events that it is given, for a recorder to take with each batch."""

    overheard: list[Event] | None = None

    def apply(self, event: Event) -> None:
        if self.overheard is not None:
            self.overheard.append(event)
        super().apply(event)

    def slices(self, event: Event, size: int) -> Iterator[None]:
        if self.overheard is not None:
            self.overheard.append(event)
        yield from super().slices(event, size)


def waits_for(user: User) -> list[str]:
    """Return the servers on which a seat would help a user in the cloud."""
    if user.room and (host := user.room.server):
        return [host.id] if host in user.group.servers else []
    return [server.id for server in user.group.servers] if len(user.group.servers) <= _MOST_WAITED_FOR else []


def _placed(line: Line, where: Where, terms: Terms) -> Line:
    if isinstance(where, tuple):
        line.lat, line.lon = where
    elif where == ANYWHERE:
        line.anywhere = True
    else:
        line.servers = where if isinstance(where, list) else dict(where)
    if terms is not NO_TERMS:
        line.terms = _terms_json(terms) or None
    return line


def _report(event: Place, now: float, together: int) -> Line:
    kind, _, gateway = event.cause if isinstance(event.cause, Cause) else Cause("join")
    line = Line(now, "move" if kind == "move" else "join", event.user, gateway, together=together)
    return _placed(line, event.where, event.terms)


class Recorder:
    """Collects the lines. The steps of drains are left out, since the settings imply them."""

    def __init__(
        self, allocator: OverheardAllocator, fleet: Fleet, journal: Journal, shared: SharedUsers, context: Context
    ) -> None:
        self._allocator, self._fleet, self._journal, self._shared = allocator, fleet, journal, shared
        self._context, self._levels = context, [level.name for level in allocator.model.levels]
        self._servers: dict[str, object] = {}  # what was last written of each
        self.lines: list[Line] = []
        self._events = allocator.overheard = list[Event]()

    @property
    def now(self) -> float:
        return round(self._context.clock.wall * 1000) / 1000

    def _note(self, event: Event, now: float) -> None:
        if isinstance(event, Place):
            self.lines.append(_report(event, now, 0))
        elif isinstance(event, Leave):
            self.lines.append(Line(now, "leave", event.user, at_once=event.at_once))
        elif isinstance(event, Gather):
            self.lines += [_report(each, now, len(event.members) - index) for index, each in enumerate(event.members)]
        elif isinstance(event, Tick):
            self.lines.append(Line(now, "time", lag_s=round(max(0, now - event.heard_until), 3) or None))
        elif isinstance(event, Describe):
            self._server(event.spec, resuming=event.resuming)
        elif isinstance(event, Review) and event.pull:
            self.lines += [Line(now, "review", server=name) for name in event.servers]
        elif isinstance(event, Resume):
            self.lines.append(Line(now, "resume"))

    def _server(self, shown: ServerSpec, *, resuming: bool = False) -> None:
        """`shown` is the server as the core sees it."""
        fleet, name = self._fleet, shown.id
        spec, share, by = fleet.specs.get(name, shown), fleet.loads.share(name), fleet.status_origin(name).by
        if self._servers.pop(name, None) != (facts := (spec, shown.status, share, by)):
            line = Line(self.now, "server", server=name, status=spec.status, status_by=by, counts_as=shown.status)
            line.capacity = {r: a / UNIT for r, a in zip(self._allocator.model.resources, spec.capacity, strict=True)}
            line.usable_share, line.resuming, line.cost_per_hour = share, resuming, spec.cost_per_hour
            line.endpoint, line.labels = spec.endpoint, dict(spec.labels) or None
            if disc := spec.disc:
                line.lat, line.lon, line.radius_m = disc.lat, disc.lon, disc.radius_m
            self.lines.append(line)
        if shown.status != "removed":
            self._servers[name] = facts

    def _seated(self, line: Line, user: User) -> Line:
        if user.server is None:
            line.reason, line.waits_for = user.reason, waits_for(user) or None
        else:
            line.server, line.level = user.server.id, self._levels[user.level]
        if user.changed_at > NEVER:
            line.held_since = user.changed_at
        line.rev = self._journal.revs[user.id]
        return line

    def decided(self, changes: list[Change], servers: Iterable[str]) -> None:
        """Note a batch's events and changes, and any news of these servers that the core was not told."""
        now = self.now
        for event in self._events:
            self._note(event, now)
        self._events.clear()
        for change in changes:
            if change.left:
                self.lines.append(Line(now, "gone", change.user.id))
            else:
                cause = change.cause if isinstance(change.cause, Cause) else None
                line = Line(now, "assignment", change.user.id, cause=cause, motive=change.motive)
                self.lines.append(self._seated(line, change.user))
        for server in filter(None, map(self._allocator.servers.get, servers)):
            self._server(server.spec)

    def time(self) -> Line:
        """Return a sign of life. A deadline that is overdue shows that reports have not been heard since."""
        return Line(self.now, "time", lag_s=round(max(0, self.now - self._allocator.deadline + 0.002), 3) or None)

    def settings(self) -> None:
        self.lines.append(Line(self.now, "settings", settings=self._context.settings.deciding()))

    def state(self) -> Iterator[None]:
        """Note all that stands, a step for each server and user. Whatever changes between steps is noted as usual."""
        allocator = self._allocator
        self._servers.clear()
        self.settings()
        in_order = [server.id for server in sorted(allocator.servers.values(), key=by_number)]  # it breaks ties
        for server in filter(None, map(allocator.servers.get, in_order)):
            self._server(server.spec)
            yield
        for user in filter(None, map(allocator.users.get, list(allocator.users))):
            reported = allocator.reported(user.id)
            line = Line(self.now, "present", user.id, self._shared.last_gateway(user.id), leaving=reported is None)
            self.lines.append(self._seated(_placed(line, *reported or (user.where, user.terms)), user))
            yield
        self.lines.append(Line(self.now, "ready"))
