"""The history's format, and the writing of its files. docs/history.md describes the lines.

A field or a type of line may be added, which older readers pass over; anything else is a new version.
"""

import contextlib
import errno
import gzip
import os
import re
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct

from edgealloc.core.entities import Reason
from edgealloc.core.model import MAX_AMOUNT, Status

VERSION = 1
_OWN_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z-\w+\.jsonl\.gz")
_STATE_RESERVE = 100 << 20  # bytes left free on a disk that also holds the state
Amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]


class Line(Struct, omit_defaults=True, gc=False):
    """One line of a history. Fields that a trace has too mean the same, but terms are always stated in full."""

    t: Annotated[float, Meta(ge=0, le=1e11)]  # Unix time
    type: str
    user: str = ""
    # Where a user is, and what it asks for. A server has `lat` and `lon` too.
    gateway: str | None = None
    lat: Annotated[float, Meta(ge=-90, le=90)] | None = None
    lon: Annotated[float, Meta(ge=-180, le=180)] | None = None
    servers: list[str] | dict[str, Amount | None] | None = None
    anywhere: bool = False
    terms: dict[str, Any] | None = None
    together: int = 0  # joins that chose their room's server together count down to 1
    at_once: bool = False  # it left without lingering
    leaving: bool = False  # it has left, and still lingers
    # What a user has.
    server: str | None = None
    level: str | None = None
    reason: Reason | None = None
    waits_for: list[str] | None = None
    held_since: float | None = None
    rev: int | None = None
    cause: tuple[str, str | None, str | None] | None = None  # the kind of event, its subject, and its gateway
    motive: str | None = None
    # A server.
    capacity: dict[str, Amount] | None = None  # as stated
    usable_share: Annotated[float, Meta(ge=0, le=1)] = 1.0
    status: Status | None = None  # as it was set,
    status_by: str | None = None
    counts_as: Status | None = None  # and as decisions took it, which allows for its health
    resuming: bool = False
    radius_m: Amount | None = None
    endpoint: str | None = None
    labels: dict[str, str] | None = None
    cost_per_hour: Amount = 1.0
    # The history itself.
    version: int | None = None
    prefix: str | None = None
    term: str | None = None  # tells one daemon's time as leader from another's
    why: str | None = None  # of a gap
    lag_s: Amount | None = None  # reports of so long ago may still be on their way, so no later deadline has counted
    settings: dict[str, Any] | None = None


def file_name(t: float, term: str) -> str:
    return f"{datetime.fromtimestamp(t, UTC).strftime('%Y%m%dT%H%M%S.%f')[:-3]}Z-{term}.jsonl.gz"


class HistoryFiles:
    """Appends to one file after another. It compresses as it writes, so that no crash leaves work to be done."""

    def __init__(self, folder: Path, state: Path) -> None:
        self._folder, self._state = folder, state
        self._file: gzip.GzipFile | None = None
        self._open = contextlib.ExitStack()

    def write(self, data: bytes, new_file: str | None, keep_from: float) -> None:
        """Return once the data is on the disk. After an `OSError`, only a new file can be written to."""
        try:
            if new_file:
                self._begin(new_file, keep_from)
            assert self._file is not None
            beside_state = self._state.is_dir() and self._state.stat().st_dev == self._folder.stat().st_dev
            if beside_state and shutil.disk_usage(self._folder).free < _STATE_RESERVE:
                raise OSError(errno.ENOSPC, f"the disk's last {_STATE_RESERVE >> 20} MiB are left to the state")
            if not os.fstat(self._file.fileno()).st_nlink:
                raise OSError(errno.ENOENT, "the open file was deleted")
            self._file.write(data)
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError:
            self.close()
            if new_file:  # or every further try would leave a stump
                with contextlib.suppress(OSError):
                    (self._folder / new_file).unlink()
            raise

    def _begin(self, name: str, keep_from: float) -> None:
        self.close()
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        for path in self._folder.iterdir():
            with contextlib.suppress(OSError):  # it may be another daemon's, which can be deleting it too
                if _OWN_NAME.fullmatch(path.name) and path.stat().st_mtime < keep_from:
                    path.unlink()
        raw = os.fdopen(os.open(self._folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")
        self._file = self._open.enter_context(gzip.GzipFile("", "wb", 1, self._open.enter_context(raw)))

    def close(self) -> None:
        with contextlib.suppress(OSError):  # only gzip's trailer is lost, which readers can do without
            self._open.close()
