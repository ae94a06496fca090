"""The leader's commits in PostgreSQL, for standbys to follow.

A commit is copied here, in its own transaction, only while some standby has lately said that it listens. The
standbys delete what all of them have read. The tables are unlogged, since losing them only costs a fresh load.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

import msgspec

from edgealloc.system.errors import EdgeallocError

from .base import Commit, Kind
from .postgres_connection import Arguments, Connection

FIRST_NUMBER = 1 << 32  # a leader counts from its epoch times this. Release 19c51a3 counted from 0.
SCHEMA = """
    SELECT pg_advisory_xact_lock(hashtext('edgealloc schema'));
    CREATE UNLOGGED TABLE IF NOT EXISTS edgealloc_feed (
        prefix text COLLATE "C", number bigint, previous bigint NOT NULL, rows text NOT NULL,
        PRIMARY KEY (prefix, number)
    );
    ALTER TABLE edgealloc_feed ALTER rows SET STORAGE EXTERNAL;
    CREATE UNLOGGED TABLE IF NOT EXISTS edgealloc_standbys (
        prefix text, holder text, seen timestamptz NOT NULL, number bigint, PRIMARY KEY (prefix, holder)
    )
"""
_LISTENING = "FROM edgealloc_standbys WHERE prefix = %(prefix)s AND seen > now() - interval '30 s'"
WANTED = f"EXISTS (SELECT {_LISTENING})"
_LISTEN = """
    INSERT INTO edgealloc_standbys VALUES (%(prefix)s, %(holder)s, now(), %(number)s)
    ON CONFLICT (prefix, holder) DO UPDATE SET seen = excluded.seen, number = excluded.number;
"""
_PRUNE = f"""
    DELETE FROM edgealloc_standbys WHERE prefix = %(prefix)s AND seen < now() - interval '1 h';
    DELETE FROM edgealloc_feed WHERE prefix = %(prefix)s
    AND number <= coalesce(
        (SELECT min(number) {_LISTENING}), (SELECT max(number) FROM edgealloc_feed WHERE prefix = %(prefix)s)
    )
"""
_LATEST = "SELECT commits FROM edgealloc_leases WHERE prefix = %(prefix)s"
_NEXT = f"""
    SELECT ({_LATEST}), number, previous, rows FROM (VALUES (1)) AS one LEFT JOIN (
        SELECT * FROM edgealloc_feed WHERE prefix = %(prefix)s AND number > %(number)s ORDER BY number LIMIT 100
    ) AS feed ON true ORDER BY number
"""
_LISTEN_EVERY_S = 2.0
_decode = msgspec.json.Decoder(list[tuple[Kind, str, str | None]]).decode


class PostgresFeed:
    """One standby's way to the leader's commits."""

    def __init__(self, data: Connection, names: Arguments, key_of: Callable[[Kind, str], str]) -> None:
        self._data, self._names, self._key_of = data, names, key_of
        self._number: int | None = None  # read up to here
        self._listened = self._pruned = -_LISTEN_EVERY_S

    def listen(self, control: Connection) -> None:
        """Say now and then that this standby is there. It goes on while a long load occupies the other connection."""
        if self._number is not None and time.monotonic() - self._listened >= _LISTEN_EVERY_S:
            self._listened = time.monotonic()
            control.run(_LISTEN, {**self._names, "number": self._number})

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[int | None]:
        self._number = self._data.run(_LATEST, self._names)[0][0]
        self._data.run(_LISTEN, {**self._names, "number": self._number})
        time.sleep(0.1)  # for a commit that began before there was a listener, which would leave a gap
        with self._data.one_moment():
            [(number,)] = self._data.run(_LATEST, self._names)
            yield number if number >= FIRST_NUMBER else None

    def after(self, number: int) -> tuple[list[Commit], int]:
        self._number, prune = number, time.monotonic() - self._pruned >= _LISTEN_EVERY_S
        if prune:
            self._pruned = time.monotonic()
        found = self._data.run(f"{_PRUNE}; {_NEXT}" if prune else _NEXT, {**self._names, "number": number})
        commits = [
            Commit(own, previous, [(kind, self._key_of(kind, key), value) for kind, key, value in _decode(rows)])
            for _, own, previous, rows in found
            if own is not None
        ]
        return commits, found[0][0]

    def stop(self) -> None:
        if self._number is not None:
            self._number = None
            with contextlib.suppress(EdgeallocError):
                self._data.run(
                    f"DELETE FROM edgealloc_standbys WHERE prefix = %(prefix)s AND holder = %(holder)s; {_PRUNE}",
                    self._names,
                )
