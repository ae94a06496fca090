"""Takes the recorder's lines to the history's files, on a thread of its own. It never makes the pipeline wait."""

import asyncio
from collections.abc import Iterator
from itertools import islice
from math import inf
from pathlib import Path

import msgspec
import structlog

from edgealloc.engine.engine import Engine
from edgealloc.store.history import VERSION, HistoryFiles, Line, file_name
from edgealloc.system.host import host

log = structlog.get_logger()
WRITE_EVERY_S = 0.3  # a line waits for at most twice as long
_FILE_S = 3590.0  # short of an hour, since a file ends only at the next batch
_STATE_SLICE = 2000  # servers and users that are noted between two batches
_MOST_WAITING = 64 << 20  # bytes, while the disk does not answer
_encode = msgspec.json.Encoder().encode_lines


class Recording:
    """One term's history. Each file opens with the whole state, so that it needs no other."""

    def __init__(self, engine: Engine, folder: str) -> None:
        self._engine, self._recorder = engine, engine.start_recorder()
        self._files = HistoryFiles(Path(folder), Path(engine.settings.state))
        self._worker, self._term = host().worker("history"), host().token()[:8]
        self._waiting = bytearray()
        self._writing: asyncio.Future[None] | None = None
        self._written_at = self._opened_at = -inf
        self._new_file: str | None = None  # to which the waiting lines belong, if it is still to be made
        self._gap: str | None = "a daemon started or took over"  # while there is no file to go on with
        self._opening: Iterator[None] | None = None  # while the state is being noted
        self.problem: str | None = None

    @property
    def has_work(self) -> bool:
        """Whether more of the state is to be noted, and the disk has caught up enough for that."""
        return self._opening is not None and len(self._waiting) <= _MOST_WAITING / 8

    def step(self) -> None:
        """Call it when all that has been decided is committed."""
        recorder, now = self._recorder, self._recorder.now
        if self._writing is not None and self._writing.done():
            self._note(self._writing.exception())
            self._writing = None
        if len(self._waiting) > _MOST_WAITING:
            self._note(OSError("the disk does not keep up"))
        due = self._writing is None and now - self._written_at >= WRITE_EVERY_S
        if self._gap:
            recorder.lines.clear()
        if due and not self._gap:
            self._write()
        # A large state is dear to note, so after a failure it is tried less often.
        if due and now - self._opened_at >= (len(self._engine.allocator.users) / 100_000 + 1 if self._gap else _FILE_S):
            self._open()
        if self.has_work and len(list(islice(self._opening or (), _STATE_SLICE))) < _STATE_SLICE:
            self._opening = None
        if recorder.lines:
            self._waiting += _encode(recorder.lines)
            recorder.lines.clear()

    def _open(self) -> None:
        now = self._opened_at = self._recorder.now
        self._recorder.lines += [
            Line(now, "history", version=VERSION, prefix=self._engine.settings.prefix, term=self._term),
            *([Line(now, "gap", why=self._gap)] if self._gap else []),
        ]
        self._new_file, self._opening, self._gap = file_name(now, self._term), self._recorder.state(), None

    def _write(self) -> None:
        recorder, keep_s = self._recorder, self._engine.settings.record_days * 86_400
        data = self._waiting + _encode([*recorder.lines, recorder.time()])
        self._writing = self._worker.run(self._files.write, data, self._new_file, host().wall() - keep_s)
        self._waiting, self._new_file, self._written_at = bytearray(), None, recorder.now
        recorder.lines.clear()

    def _note(self, error: BaseException | None) -> None:
        problem = error and (getattr(error, "strerror", None) or str(error))
        if problem and not self.problem:
            log.error(f"record: cannot write to {self._engine.settings.record}: {problem}; the history will have a gap")
        elif self.problem and not problem:
            log.info("the history is being written again")
        self.problem = problem or None
        if problem:
            self._gap, self._waiting, self._opening = problem, bytearray(), None

    async def close(self) -> None:
        self._recorder.lines.clear()  # these are not committed
        earlier = self._writing
        if not self._gap:
            self._write()
        calls = {earlier, self._writing, self._worker.run(self._files.close)}
        self._worker.close()
        await asyncio.wait([asyncio.gather(*filter(None, calls), return_exceptions=True)], timeout=1)
