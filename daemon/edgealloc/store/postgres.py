"""The state in PostgreSQL, apart for each prefix, with one leader by a lease on the database's clock.

Taking the lease raises its epoch, and every commit ends by checking the epoch under the lease's row lock. It
holds that lock only then, so a long commit does not hold up the renewal. Each commit is sent whole, so a leader
that freezes is never inside a transaction.
"""

import contextlib
import os
import re
import socket
import time
import uuid
from collections.abc import Iterator

import msgspec
import structlog

from edgealloc.system.errors import EdgeallocError

from .base import FORMAT_VERSION, DeposedError, Kind, Records, Row, StoreUnavailableError, check_version
from .postgres_connection import Arguments, Connection, Database
from .postgres_feed import FIRST_NUMBER, WANTED, PostgresFeed
from .postgres_feed import SCHEMA as FEED_SCHEMA

log = structlog.get_logger()
_SCHEMA = """
    SELECT pg_advisory_xact_lock(hashtext('edgealloc schema'));
    CREATE TABLE IF NOT EXISTS edgealloc_leases (
        prefix text PRIMARY KEY, format integer NOT NULL, holder text NOT NULL,
        epoch bigint NOT NULL, commits bigint NOT NULL, expires timestamptz NOT NULL
    );
    CREATE TABLE IF NOT EXISTS edgealloc_records (
        prefix text COLLATE "C", kind text COLLATE "C", key text COLLATE "C", value text NOT NULL,
        PRIMARY KEY (prefix, kind, key)
    )
"""
_UNTIL = "clock_timestamp() + make_interval(secs => %(lease)s)"
_GONE = "pg_try_advisory_xact_lock_shared(hashtext(prefix), epoch::integer)"
_FREE = "(l.expires <= now() OR starts_with(l.holder, %(holder)s) OR l.epoch = %(dead)s)"
_HAND_OVER = f"""
    SELECT FROM edgealloc_leases WHERE prefix = %(prefix)s FOR UPDATE;
    INSERT INTO edgealloc_feed SELECT prefix, (epoch + 1) * {FIRST_NUMBER}, commits, '[]' FROM edgealloc_leases AS l
    WHERE prefix = %(prefix)s AND {_FREE} AND {WANTED} ON CONFLICT DO NOTHING;
"""
_ACQUIRE = f"""
    INSERT INTO edgealloc_leases AS l VALUES (%(prefix)s, %(format)s, %(holder)s, 1, {FIRST_NUMBER}, {_UNTIL})
    ON CONFLICT (prefix) DO UPDATE
    SET holder = excluded.holder, epoch = l.epoch + 1,
        commits = (l.epoch + 1) * {FIRST_NUMBER}, expires = excluded.expires
    WHERE {_FREE}
    RETURNING epoch, commits
"""
_OURS = "prefix = %(prefix)s AND epoch = %(epoch)s AND starts_with(holder, %(holder)s)"
# The count of commits shows a database that has gone back in time. So does the timeline, to the next holder.
_RENEW = f"""
    UPDATE edgealloc_leases SET expires = {_UNTIL}, holder = %(holder)s || %(timeline)s
    WHERE {_OURS} AND commits >= %(commits)s RETURNING pg_try_advisory_lock(hashtext(prefix), epoch::integer)
"""
_ON_TIMELINE = " on timeline "
# The fence runs last, since it counts the writes. It stops a commit that timed out from landing after its
# successors. Dividing by zero is how plain SQL undoes the writes before it.
_COMMIT = f"""
    WITH batch AS (
        SELECT r->>0 AS kind, r->>1 AS key, r->>2 AS value
        FROM unnest(%(chunks)b::text[]) AS rows, jsonb_array_elements(rows::jsonb) AS r
    ), deleted AS (
        DELETE FROM edgealloc_records AS r USING batch AS b
        WHERE b.value IS NULL AND (r.prefix, r.kind, r.key) = (%(prefix)s, b.kind, b.key) RETURNING 1
    ), written AS (
        INSERT INTO edgealloc_records SELECT %(prefix)s, kind, key, value FROM batch WHERE value IS NOT NULL
        ON CONFLICT (prefix, kind, key) DO UPDATE SET value = excluded.value RETURNING 1
    ) FEED, fence AS (
        UPDATE edgealloc_leases SET commits = %(commit)s
        WHERE {_OURS} AND commits BETWEEN %(commit)s - 1 AND %(commit)s
        AND (SELECT count(*) FROM deleted) + (SELECT count(*) FROM written) >= 0 RETURNING 1
    )
    SELECT 1 / count(*) FROM fence
"""
_FEED = f""", fed AS (
        INSERT INTO edgealloc_feed SELECT %(prefix)s, %(commit)s, %(commit)s - 1, (%(chunks)b::text[])[1] WHERE {WANTED}
        ON CONFLICT DO NOTHING
    )"""
_MISSING_GRANTS = """
    SELECT p || ' on ' || t FROM unnest(%(tables)s::text[]) AS t, unnest(%(rights)s::text[]) AS p
    WHERE NOT has_table_privilege(t, p)
"""
_RIGHTS = ["SELECT", "INSERT", "UPDATE"]
_ROWS_AT_ONCE = 50_000
_PAGE = f"""
    SELECT key, value FROM edgealloc_records
    WHERE prefix = %(prefix)s AND kind = %(kind)s AND key > %(after)s ORDER BY key LIMIT {_ROWS_AT_ONCE}
"""
_HOLDER = f"""
    SELECT format, epoch, commits, holder, expires <= clock_timestamp(), {_GONE}
    FROM edgealloc_leases WHERE prefix = %(prefix)s
"""
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_ESCAPED = " "  # starts a key that is escaped; no id has white space


def _json_escape(found: re.Match[str]) -> str:
    units = found[0].encode("utf-16-be").hex()
    return "".join(f"\\u{units[start : start + 4]}" for start in range(0, len(units), 4))


class PostgresStore:
    """The store that a leader shares with its standbys."""

    def __init__(self, url: str, prefix: str, lease_s: float, patience_s: float = 30) -> None:
        database = Database(url)
        self.name = database.name
        self.lease_s: float | None = lease_s
        holder = f"{socket.gethostname()!a} {os.getpid()} {uuid.uuid4().hex[:8]}"
        self._lease: Arguments = {"prefix": prefix, "holder": holder, "lease": lease_s}
        self._commits = 0  # the number of the latest that this daemon has made or seen
        self.holder_lapsed = self.may_have_lost_commits = False
        # A database in another encoding gets only ASCII, but for the keys that it already holds.
        self._utf8 = True
        self._held_keys: set[tuple[Kind, str]] = set()
        self._prepared = False
        self._seen_alive: tuple[int, int] | None = None  # the leader's epoch, and on which of our connections
        self.feed: PostgresFeed | None = None
        # The lease has a connection of its own, so that a long load does not cost it.
        self._control = Connection(database, max(lease_s / 2 - 1, lease_s / 4))
        self._data = Connection(database, patience_s, growing=True)

    def _prepare(self) -> None:
        [(leases, feed, encoding)] = self._control.run(
            "SELECT to_regclass('edgealloc_leases'), to_regclass('edgealloc_standbys'), "
            "current_setting('server_encoding')"
        )
        self._utf8 = encoding == "UTF8"
        if leases is None:
            self._data.run(_SCHEMA)
        if problem := self._missing_grants():
            raise EdgeallocError(f"cannot use {self.name}: {problem}")
        try:
            if not feed:
                self._data.run(FEED_SCHEMA)
            if missing := self._lacks(["edgealloc_feed", "edgealloc_standbys"], [*_RIGHTS, "DELETE"]):
                raise EdgeallocError(f"this user lacks {missing[0]}; GRANT ALL on the tables")
        except StoreUnavailableError:
            raise
        except EdgeallocError as error:  # its tables were made for it, before there was a feed
            log.warning(f"standbys cannot be kept warm: {error}")
        else:
            self.feed = PostgresFeed(self._data, self._lease, self._key_read)
        self._prepared = True

    def _lacks(self, tables: list[str], rights: list[str]) -> list[str]:
        return [right for (right,) in self._control.run(_MISSING_GRANTS, {"tables": tables, "rights": rights})]

    def _missing_grants(self) -> str | None:
        missing = self._lacks(["edgealloc_leases"], _RIGHTS) + self._lacks(["edgealloc_records"], [*_RIGHTS, "DELETE"])
        return (
            f"this user may not write the tables: it lacks {', '.join(missing)}; GRANT ALL on them" if missing else None
        )

    def acquire(self, displace: bool = True) -> bool:
        if not self._prepared:
            self._prepare()
        dead, lost = None, False
        # Reading first takes no row lock, so a standby never queues behind the leader.
        for version, epoch, commits, holder, lapsed, gone in self._control.run(_HOLDER, self._lease):
            check_version(self.name, version)
            name, _, timeline = holder.partition(_ON_TIMELINE)
            lost = commits < self._commits or timeline not in ("", self._control.timeline)
            self._commits = max(self._commits, commits)
            # A leader holds a lock for as long as its connection lasts. That it is gone means something only to
            # one who has seen it held: release 19c51a3 took none, and a restart of the database frees them all.
            if not gone:
                self._seen_alive = epoch, self._control.connects
            elif self._seen_alive == (epoch, self._control.connects):
                dead = epoch
            self.holder_lapsed = lapsed and not gone
            if not (name == self._lease["holder"] or dead or (lapsed and (gone or displace))):
                if self.feed is not None:
                    self.feed.listen(self._control)
                return False
        won = self._control.run(
            (_HAND_OVER if self.feed else "") + _ACQUIRE, {**self._lease, "format": FORMAT_VERSION, "dead": dead}
        )
        if won:
            [(self._lease["epoch"], self._commits)] = won
            self.may_have_lost_commits |= lost
            self.renew(self.lease_s or 0)
        return bool(won)

    def inspect(self) -> tuple[str | None, float]:
        """Return what would keep a daemon from leading here, and the round trip's seconds. It changes nothing."""
        [(tables, may_create)] = self._control.run(
            "SELECT to_regclass('edgealloc_leases') IS NOT NULL, "
            "coalesce(has_schema_privilege(current_schema(), 'CREATE'), false)"
        )
        started = time.perf_counter()
        self._control.run("SELECT 1")
        seconds = time.perf_counter() - started
        if not tables:
            return None if may_create else "this user may not create the tables; GRANT CREATE on a schema", seconds
        for version, *_ in self._control.run(_HOLDER, self._lease):
            check_version(self.name, version)
        return self._missing_grants(), seconds

    def renew(self, seconds: float) -> None:
        timeline = self._control.timeline and _ON_TIMELINE + self._control.timeline
        arguments = {**self._lease, "lease": seconds, "timeline": timeline, "commits": self._commits}
        if not self._control.run(_RENEW, arguments):
            raise DeposedError("another daemon has taken the lease, or the database has lost commits")

    def _key_read(self, kind: Kind, key: str) -> str:
        if key.startswith(_ESCAPED):
            return key[1:].encode().decode("unicode_escape")
        if not (self._utf8 or key.isascii()):
            self._held_keys.add((kind, key))
        return key

    def _row(self, kind: Kind, key: str, value: object) -> tuple[Kind, str, str | None]:
        text = None if value is None else msgspec.json.encode(value).decode()
        if self._utf8:
            return kind, key, text
        if not key.isascii() and (kind, key) not in self._held_keys:
            key = _ESCAPED + key.encode("unicode_escape").decode()
        return kind, key, text and _NOT_ASCII.sub(_json_escape, text)

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        after = ""
        while page := self._data.run_privately(_PAGE, {**self._lease, "kind": kind, "after": after}):
            for key, value in page:
                yield self._key_read(kind, key), value
            after = page[-1][0]

    def dump(self) -> Iterator[Row]:
        if self._control.run("SELECT to_regclass('edgealloc_leases')") == [(None,)]:
            return
        for version, *_ in self._control.run(_HOLDER, self._lease):
            check_version(self.name, version)
        query = "SELECT kind, key, value FROM edgealloc_records WHERE prefix = %(prefix)s"
        for kind, key, value in self._data.stream(query, self._lease):
            yield kind, self._key_read(kind, key), value

    def commit(self, records: Records) -> None:
        rows = [self._row(kind, key, value) for kind, values in records.items() for key, value in values.items()]
        starts = range(0, len(rows), _ROWS_AT_ONCE)  # a JSON value has a largest size
        chunks = [msgspec.json.encode(rows[start : start + _ROWS_AT_ONCE]).decode() for start in starts]
        # A commit of several chunks leaves a gap in the feed, and standbys then load afresh.
        statement = _COMMIT.replace("FEED", _FEED if self.feed and len(chunks) == 1 else "")
        self._data.run_privately(statement, {**self._lease, "chunks": chunks, "commit": self._commits + 1})
        self._commits += 1
        self.may_have_lost_commits = False  # its first commit has dealt with that

    def close(self) -> None:
        if "epoch" in self._lease:
            with contextlib.suppress(EdgeallocError):
                self.renew(0)
        self._control.close()
        self._data.close()
