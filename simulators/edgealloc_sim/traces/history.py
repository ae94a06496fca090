"""Reads a folder that `record` has written, as one stream of lines."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from math import inf
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from edgealloc.core.model import ANYWHERE, NO_TERMS, Disc, ServerSpec, Terms, Where, exact
from edgealloc.protocol.terms import decode_terms
from edgealloc.settings.schema import Settings
from edgealloc.store.history import VERSION, Line
from edgealloc.system.errors import EdgeallocError

_LONGEST_LINE = 1 << 24
_PACKED = 4  # a file is about so many times smaller than a trace of its events
_DAMAGE = (OSError, EOFError, zlib.error, msgspec.MsgspecError, ValueError, RecursionError, EdgeallocError)
_decode = msgspec.json.Decoder(Line).decode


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


def moment(unix_s: float, precision: str = "seconds") -> str:
    return datetime.fromtimestamp(unix_s).astimezone().isoformat(" ", precision)


def where_of(line: Line) -> Where:
    if line.lat is not None and line.lon is not None:
        return line.lat, line.lon
    return ANYWHERE if line.anywhere else line.servers or []


def terms_of(line: Line) -> Terms:
    return _terms(msgspec.json.encode(line.terms)) if line.terms else NO_TERMS


@lru_cache(maxsize=4096)
def _terms(encoded: bytes) -> Terms:
    return decode_terms(msgspec.json.decode(encoded))


def settings_of(line: Line) -> Settings:
    return msgspec.convert(line.settings, Settings)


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
    policy: str = ""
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
            self.settings, self.policy = line, settings_of(line).policy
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
        self.path, self._since, self._until, self._warn = path, since, until, warn
        self._files = self._find_files()
        self.size = _PACKED * sum(file.stat().st_size for _, file in self._files)  # roughly, in bytes
        # These follow the reading.
        self.users: dict[str, Known] = {}
        self.gaps: list[Gap] = []
        self.policies: list[str] = []  # in the order in which they ran
        self.start = self.end = 0.0  # Unix time

    @property
    def gap_s(self) -> float:
        return sum(gap.end - gap.start for gap in self.gaps)

    def wall(self, t: float) -> float:
        """Return the Unix time of a time on the history's clock."""
        return self.start + t + sum(gap.end - gap.start for gap in self.gaps if gap.t <= t)

    def _tell(self, path: Path, trouble: str) -> None:
        if self._warn:
            self._warn(f"{str(path) if str(path).isprintable() else ascii(str(path))}: {trouble}")

    def _find_files(self) -> list[tuple[Line, Path]]:
        """Return the files in order of time, each with its first line."""
        self.path.stat()  # to say so if it is missing
        found, files, terms = [], list[tuple[Line, Path]](), list[str | None]()
        for path in sorted(self.path.iterdir()) if self.path.is_dir() else [self.path]:
            try:
                head = _first_line(path)
            except _DAMAGE as error:
                self._tell(path, f"passed over, since it cannot be read as a history: {error}")
                continue
            if head.version != VERSION:
                self._tell(path, f"passed over, since it has version {head.version}; upgrade edgealloc")
            else:
                found.append((head, path))
        found.sort(key=lambda pair: pair[0].t)
        for head, path in found:
            if head.prefix != found[-1][0].prefix:
                self._tell(path, f"passed over, since it is of another daemon, with the prefix {head.prefix}")
            elif files and files[-1][0] == head:
                self._tell(path, f"passed over, since it is a copy of {files[-1][1].name}")
            elif head.term in terms[:-1]:
                self._tell(path, "passed over, since another daemon had taken over")
            else:
                files.append((head, path))
                terms += [head.term] * (head.term not in terms[-1:])
        if not files:
            raise EdgeallocError(f"{self.path}: holds no history; a daemon writes one with the setting record")
        return files

    def _read(self) -> Iterator[Line]:
        """Yield the files' lines, in times that never fall. A `gap` stands wherever some are missing."""
        # The file before the one that holds the start, whose opening may have lasted beyond it.
        first, last = max(0, sum(head.t <= self._since for head, _ in self._files) - 2), -inf
        ends = [head.t for head, _ in self._files[1:]] + [inf]
        for (head, path), end in zip(self._files[first:], ends[first:], strict=True):
            if head.t > last:
                yield Line(head.t, "gap", why="a file is missing or damaged")
            read, last = 0, head.t
            try:
                for line in map(_checked, _raw_lines(path)):
                    if line.t > end:  # a deposed leader may write on for a moment
                        break
                    read, last = read + 1, max(last, line.t)
                    line.t = last
                    yield line
            except EOFError:
                self._tell(path, f"read as far as it goes, to {moment(last)}; it is still open, or was cut short")
            except _DAMAGE as error:
                self._tell(path, f"passed over from line {read + 1} on, after {moment(last)}: {error}")

    def lines(self) -> Iterator[Line]:
        """Yield what happened. At the start and after each gap, all that stands comes first, with users as `present`.

        `users` has taken in a line when it is yielded.
        """
        state, shown, why = _State(), _State(), ""
        last = behind = 0.0  # the Unix time of the last line, and how far the history's clock is behind that
        for line in self._read():
            # A state is shown between two instants, when every event has had its decisions.
            now = max(last, self._since)
            if state is not shown and state.whole and now < line.t and now <= self._until and line.type != "gap":
                if shown.whole:
                    self.gaps.append(Gap(self.end - behind, self.end, now, why))
                self.start, behind = self.start or now, behind + now - self.end
                self.users, self.end = state.users, now
                yield from (replace(each, t=_in_ms(now - behind)) for each in state.after(shown))
                shown = state
                self.policies += [state.policy] * (state.policy not in self.policies[-1:])
            last = line.t
            if line.type == "gap":
                state, why = _State(), line.why or ""
            elif state is shown:
                self.end = min(last, self._until)
            if last > self._until:
                break
            if state is not shown or line.type != "present":
                state.take(line)
                if state is shown:
                    line.t = _in_ms(last - behind)
                    yield line
                    if line.type == "settings" and state.policy != self.policies[-1]:
                        self.policies.append(state.policy)
        if not shown.whole:
            first, latest = self._files[0][0].t, self._files[-1][0].t
            span = f"its files begin from {moment(first)} to {moment(latest)}"
            raise EdgeallocError(f"{self.path}: nothing is recorded for that time; {span}")
        yield Line(_in_ms(self.end - behind), "time")


def _in_ms(seconds: float) -> float:
    return round(seconds * 1000) / 1000


def _checked(raw: bytes) -> Line:
    line = _decode(raw)
    if line.terms:
        terms_of(line)
    elif line.type == "settings":
        settings_of(line).model()
    return line


def _raw_lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        lines = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        while raw := lines.readline(_LONGEST_LINE):
            if not raw.isspace():
                yield raw.removeprefix(b"\xef\xbb\xbf")


def _first_line(path: Path) -> Line:
    if path.is_file() and (line := _decode(next(_raw_lines(path), b""))).type == "history":
        return line
    raise ValueError("it does not begin as one")


def is_history(path: Path) -> bool:
    """Return whether it is a folder, or one file of a history."""
    try:
        return path.is_dir() or bool(_first_line(path))
    except _DAMAGE:
        return False
