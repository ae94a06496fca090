"""A stretch of a history as one stream of lines, which begins with all that stood then."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from edgealloc.core.model import ANYWHERE, Disc, ServerSpec, Where, exact
from edgealloc.settings.schema import Settings
from edgealloc.store.history import Line
from edgealloc.system.errors import EdgeallocError

from .history_files import Folder, moment, settings_of

_MOST_CHANGES = 200  # of servers' statuses; the latest are kept


class Gap(NamedTuple):
    """A time of which the history knows nothing."""

    t: float  # on the history's clock, where it takes no time
    start: float  # Unix time
    end: float
    why: str


class Known(msgspec.Struct, gc=False):
    """What a user has last said, and what it has."""

    told: Line
    seat: Line | None


def where_of(line: Line) -> Where:
    if line.lat is not None and line.lon is not None:
        return line.lat, line.lon
    return ANYWHERE if line.anywhere else line.servers or []


def spec_of(line: Line, settings: Settings) -> ServerSpec:
    """Return a server as it was stated."""
    amounts = {name: resource.capacity for name, resource in settings.resources.items()} | (line.capacity or {})
    if lacking := [name for name in settings.resources if amounts[name] is None and line.status != "removed"]:
        raise EdgeallocError(f"the history has no {lacking[0]} for {line.server}; give --servers, or a later --from")
    disc = None if line.radius_m is None else Disc(line.lat or 0, line.lon or 0, line.radius_m)
    capacity = tuple(exact(amounts[name] or 0) for name in settings.resources)
    labels = tuple(sorted((line.labels or {}).items()))
    return ServerSpec(line.server or "", capacity, disc, line.endpoint, line.status or "up", labels, line.cost_per_hour)


@dataclass
class _State:
    """What stands after some lines."""

    settings: Line | None = None
    servers: dict[str | None, Line] = field(default_factory=dict)
    users: dict[str, Known] = field(default_factory=dict)
    whole: bool = False  # a file's opening has been read to its end

    def take(self, line: Line) -> None:
        kind, known = line.type, self.users.get(line.user)
        if kind in ("join", "move", "present"):
            if known and known.told.terms and not line.terms:
                line.terms = {}  # as a trace says that they end
            self.users[line.user] = Known(line, line if kind == "present" else known.seat if known else None)
        elif kind == "assignment" and known:
            known.seat = line
        elif kind == "leave" and known:
            known.told.leaving = True
        elif kind == "gone":
            self.users.pop(line.user, None)
        elif kind == "server":
            self.servers[line.server] = line
            if line.status == "removed":
                del self.servers[line.server]
        elif kind == "settings":
            self.settings = line
        elif kind == "ready":
            self.whole = self.settings is not None

    def after(self, old: "_State") -> Iterator[Line]:
        """Yield all that stands, and the end of what stood before. A user's line is its last report."""
        assert self.settings is not None
        for name in [name for name in old.users if name not in self.users]:
            yield from (Line(0, "leave", name, at_once=True), Line(0, "gone", name))
        for line in [line for name, line in old.servers.items() if name not in self.servers]:
            yield replace(line, status="removed", counts_as="removed")
        yield self.settings
        yield from (replace(line, resuming=False) for line in self.servers.values())
        for index, known in enumerate(self.users.values()):
            yield replace(known.told, type="present", together=len(self.users) - index)
        yield from (Line(0, "leave", name) for name, known in self.users.items() if known.told.leaving)


class History:
    """A stretch of a history, to be read once. Its clock starts at 0, and stands still in gaps."""

    def __init__(
        self, path: Path, since: float = -inf, until: float = inf, warn: Callable[[str], None] | None = None
    ) -> None:
        """`warn` is told of what is passed over."""
        self.path, self._since, self._until, self._folder = path, since, until, Folder(path, warn)
        # These follow the reading.
        self.users: dict[str, Known] = {}
        self.gaps: list[Gap] = []
        self.policies: list[str] = []  # in the order in which they ran
        self.start = self.end = 0.0  # Unix time
        self._statuses: dict[str | None, str | None] = {}
        self.server_changes: deque[tuple[float, str | None, str | None]] = deque(maxlen=_MOST_CHANGES)  # in Unix time
        self.has_parked = False
        self._behind = 0.0  # how far the history's clock is behind Unix time

    @property
    def gap_s(self) -> float:
        return sum(gap.end - gap.start for gap in self.gaps)

    def wall(self, t: float) -> float:
        """Return the Unix time of a time on the history's clock."""
        return self.start + t + sum(gap.end - gap.start for gap in self.gaps if gap.t <= t)

    def lines(self) -> Iterator[Line]:
        """Yield what happened. At the start and after each gap, all that stands comes first, with users as `present`.

        `users` has taken in a line when it is yielded. Until the start, and after a gap until the state is whole again,
        lines are only taken in.
        """
        state, before_gap, catching_up, why, last = _State(), _State(), True, "", 0.0
        for line in self._folder.lines(self._since):
            if line.type == "gap":
                before_gap = before_gap if catching_up else state
                state, catching_up, why = _State(), True, line.why or ""
            # Only between two instants has every event had its decisions.
            elif catching_up and state.whole and line.t > (now := max(last, self._since)) and now <= self._until:
                self._go_on(now, why)
                self.users, catching_up = state.users, False
                yield from (self._on_clock(replace(each)) for each in state.after(before_gap))
            last = line.t
            if not catching_up:
                self.end = min(last, self._until)
            if last > self._until:
                break
            if catching_up:
                state.take(line)
            elif line.type != "present":  # each file repeats what is known
                state.take(line)
                yield self._on_clock(line)
        if not self.start:
            first, latest = (moment(self._folder.files[index][0].t) for index in (0, -1))
            raise EdgeallocError(
                f"{self.path}: nothing is recorded for that time; it begins at {first}, and its last file at {latest}"
            )
        yield self._on_clock(Line(0, "time"))

    def _go_on(self, now: float, why: str) -> None:
        if self.start:
            self.gaps.append(Gap(self.end - self._behind, self.end, now, why))
        self.start, self.end, self._behind = self.start or now, now, self._behind + now - self.end

    def _on_clock(self, line: Line) -> Line:
        line.t = round((self.end - self._behind) * 1000) / 1000
        if line.type == "settings" and (policy := settings_of(line).policy) not in self.policies[-1:]:
            self.policies.append(policy)
        elif line.type == "server":
            status = "parked" if line.status == "parked" else line.counts_as
            if self._statuses.get(line.server, None if line.t else "up") != status:
                self.server_changes.append((self.end, line.server, status))
            self._statuses[line.server], self.has_parked = status, self.has_parked or status == "parked"
        return line
