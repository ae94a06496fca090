"""Finds the files of a history, and reads their lines. What is torn or foreign is named, and passed over."""

import gzip
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import lru_cache
from math import inf
from pathlib import Path

import msgspec

from edgealloc.core.model import NO_TERMS, Terms
from edgealloc.protocol.terms import decode_terms
from edgealloc.settings.schema import Settings
from edgealloc.store.history import VERSION, Line
from edgealloc.system.errors import EdgeallocError

PROBE = "edgealloc-probe-"  # begins the ids with which `replay` asks whether the daemon has caught up
_LONGEST_LINE = 1 << 24
_DAMAGE = (OSError, EOFError, zlib.error, msgspec.MsgspecError, ValueError, RecursionError, EdgeallocError)
_decode = msgspec.json.Decoder(Line).decode


def moment(unix_s: float, precision: str = "seconds") -> str:
    return datetime.fromtimestamp(unix_s).astimezone().isoformat(" ", precision)


def terms_of(line: Line) -> Terms:
    return _terms(msgspec.json.encode(line.terms)) if line.terms else NO_TERMS


@lru_cache(maxsize=4096)
def _terms(encoded: bytes) -> Terms:
    return decode_terms(msgspec.json.decode(encoded))


def settings_of(line: Line) -> Settings:
    return msgspec.convert(line.settings, Settings)


class Folder:
    """The files of one history, in order of time."""

    def __init__(self, path: Path, warn: Callable[[str], None] | None) -> None:
        self._warn = warn
        path.stat()  # to say so if it is missing
        # Of copies, the longest comes first.
        found = sorted(self._readable(path), key=lambda pair: (pair[0].t, -pair[1].stat().st_size))
        self.files = self._belonging(found)  # each with its first line
        if not self.files:
            raise EdgeallocError(f"{path}: holds no history; a daemon writes one with the setting record")

    def _tell(self, path: Path, trouble: str) -> None:
        if self._warn:
            self._warn(f"{str(path) if str(path).isprintable() else ascii(str(path))}: {trouble}")

    def _readable(self, folder: Path) -> Iterator[tuple[Line, Path]]:
        for path in sorted(folder.iterdir()) if folder.is_dir() else [folder]:
            try:
                if (head := _first_line(path)).version == VERSION:
                    yield head, path
                else:
                    self._tell(path, f"passed over, since it has version {head.version}; upgrade edgealloc")
            except _DAMAGE as error:
                self._tell(path, f"passed over, since it cannot be read as a history: {error}")

    def _belonging(self, found: list[tuple[Line, Path]]) -> list[tuple[Line, Path]]:
        """Keep the prefix with the most data, and one leader at a time."""
        files, terms, sizes = list[tuple[Line, Path]](), list[str | None](), Counter[str | None]()
        for head, path in found:
            sizes[head.prefix] += path.stat().st_size
        for head, path in found:
            if head.prefix != sizes.most_common(1)[0][0]:
                self._tell(path, f"passed over, since it is of another daemon, with the prefix {head.prefix}")
            elif files and files[-1][0] == head:
                self._tell(path, f"passed over, since it is a copy of {files[-1][1].name}")
            elif head.term in terms[:-1]:
                self._tell(path, "passed over, since another daemon had taken over")
            else:
                files.append((head, path))
                terms += [head.term] * (head.term not in terms[-1:])
        return files

    def lines(self, since: float) -> Iterator[Line]:
        """Yield the files' lines, in times that never fall. A `gap` stands wherever some are missing."""
        # The file before the one that holds the start, whose opening may have lasted beyond it.
        first, last = max(0, sum(head.t <= since for head, _ in self.files) - 2), -inf
        ends = [head.t for head, _ in self.files[1:]] + [inf]
        for (head, path), end in zip(self.files[first:], ends[first:], strict=True):
            if head.t > last:
                yield Line(head.t, "gap", why="a file is missing or damaged")
            read, last = 0, head.t
            try:
                for line in _checked_lines(path):
                    if line.t > end:  # a deposed leader may write on for a moment, or a clock was set back
                        self._tell(path, f"passed over after {moment(end)}, since the next file begins then")
                        break
                    read, last = read + 1, max(last, line.t)
                    line.t = last
                    if not line.user.startswith(PROBE):
                        yield line
            except EOFError:
                if not _ends_after_a_write(path):
                    self._tell(path, f"cut short, and read as far as {moment(last)}")
            except _DAMAGE as error:
                self._tell(path, f"passed over from line {read + 1} on, after {moment(last)}: {error}")


def _checked_lines(path: Path) -> Iterator[Line]:
    levels: set[str | None] = {None}
    for line in map(_decode, _raw_lines(path)):
        if line.level not in levels:
            raise ValueError(f"{line.level!r} is not one of its levels")
        if line.terms:
            terms_of(line)
        elif line.type == "settings":
            levels.update(level.name for level in settings_of(line).model().levels)
        yield line


def _ends_after_a_write(path: Path) -> bool:
    """Return whether only gzip's trailer is missing, as in a file that is still open, or whose daemon was killed."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return file.read() == b"\0\0\xff\xff"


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
