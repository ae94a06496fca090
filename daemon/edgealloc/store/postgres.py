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
_FREE = "(l.expires <= now() OR l.holder = %(holder)s OR l.epoch = %(dead)s)"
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
_OURS = "prefix = %(prefix)s AND epoch = %(epoch)s AND holder = %(holder)s"
_RENEW = f"""
    UPDATE edgealloc_leases SET expires = {_UNTIL} WHERE {_OURS}
    RETURNING pg_try_advisory_lock(hashtext(prefix), epoch::integer)
"""
# The count of commits stops one that timed out from landing after its successors, and shows a database
# that has gone back in time. Dividing by zero is how plain SQL undoes the writes before it.
_FENCE = f"""
    WITH fence AS (
        UPDATE edgealloc_leases SET commits = %(commit)s, expires = {_UNTIL}
        WHERE {_OURS} AND commits BETWEEN %(commit)s - 1 AND %(commit)s RETURNING 1
    )
    SELECT 1 / count(*) FROM fence
"""
_WRITE = """
    WITH sent AS (SELECT %(ROWS)s::text AS rows), batch AS (
        SELECT r->>0 AS kind, r->>1 AS key, r->>2 AS value FROM sent, jsonb_array_elements(rows::jsonb) AS r
    ), deleted AS (
        DELETE FROM edgealloc_records AS r USING batch AS b
        WHERE b.value IS NULL AND (r.prefix, r.kind, r.key) = (%(prefix)s, b.kind, b.key)
    ) FEED
    INSERT INTO edgealloc_records SELECT %(prefix)s, kind, key, value FROM batch WHERE value IS NOT NULL
    ON CONFLICT (prefix, kind, key) DO UPDATE SET value = excluded.value;
"""
_FEED = f""", fed AS (
        INSERT INTO edgealloc_feed SELECT %(prefix)s, %(commit)s, %(commit)s - 1, rows FROM sent WHERE {WANTED}
        ON CONFLICT DO NOTHING
    )"""
_ROWS_AT_ONCE = 50_000
_PAGE = f"""
    SELECT key, value FROM edgealloc_records
    WHERE prefix = %(prefix)s AND kind = %(kind)s AND key > %(after)s ORDER BY key LIMIT {_ROWS_AT_ONCE}
"""
_HOLDER = f"""
    SELECT format, epoch, holder = %(holder)s OR expires <= clock_timestamp(), {_GONE}
    FROM edgealloc_leases WHERE prefix = %(prefix)s
"""
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_ESCAPED = " "  # starts a key that is escaped; no id has white space


def _json_escape(found: re.Match[str]) -> str:
    units = found[0].encode("utf-16-be").hex()
    return "".join(f"\\u{units[start : start + 4]}" for start in range(0, len(units), 4))


class PostgresStore:
    def __init__(self, url: str, prefix: str, lease_s: float, patience_s: float = 30) -> None:
        database = Database(url)
        self.name = database.name
        self.lease_s: float | None = lease_s
        holder = f"{socket.gethostname()!a} {os.getpid()} {uuid.uuid4().hex[:8]}"
        self._lease: Arguments = {"prefix": prefix, "holder": holder, "lease": lease_s}
        self._commits = 0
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
        try:
            self._data.run("SELECT FROM edgealloc_feed, edgealloc_standbys LIMIT 0" if feed else FEED_SCHEMA)
        except StoreUnavailableError:
            raise
        except EdgeallocError as error:  # its tables were made for it, before there was a feed
            log.warning(f"standbys cannot be kept warm: {error}")
        else:
            self.feed = PostgresFeed(self._data, self._lease, self._key_read)
        self._prepared = True

    def acquire(self) -> bool:
        if not self._prepared:
            self._prepare()
        dead = None
        # Reading first takes no row lock, so a standby never queues behind the leader.
        for version, epoch, free, gone in self._control.run(_HOLDER, self._lease):
            check_version(self.name, version)
            # A leader holds a lock for as long as its connection lasts. That it is gone means something only to
            # one who has seen it held: the first release took none, and a restart of the database frees them all.
            if not gone:
                self._seen_alive = epoch, self._control.connects
            elif self._seen_alive == (epoch, self._control.connects):
                dead = epoch
            if not (free or dead):
                if self.feed is not None:
                    self.feed.listen(self._control)
                return False
        won = self._control.run(
            (_HAND_OVER if self.feed else "") + _ACQUIRE, {**self._lease, "format": FORMAT_VERSION, "dead": dead}
        )
        if won:
            self._lease["epoch"], self._commits = won[0]
            self._control.run(_RENEW, self._lease)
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
        [(may_write,)] = self._control.run(
            "SELECT bool_and(has_table_privilege(t, p)) "
            "FROM unnest(ARRAY['edgealloc_leases', 'edgealloc_records']) AS t, "
            "unnest(ARRAY['SELECT', 'INSERT', 'UPDATE']) AS p"
        )
        return None if may_write else "this user may not write the tables; GRANT ALL on them", seconds

    def renew(self) -> None:
        if not self._control.run(_RENEW, self._lease):
            raise DeposedError("another daemon has taken the lease")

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
        while page := self._data.run(_PAGE, {**self._lease, "kind": kind, "after": after}):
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
        chunks = {
            f"rows{start}": msgspec.json.encode(rows[start : start + _ROWS_AT_ONCE]).decode()
            for start in range(0, len(rows), _ROWS_AT_ONCE)
        }
        # A commit too large for one statement leaves a gap in the feed, and standbys then load afresh.
        write = _WRITE.replace("FEED", _FEED if self.feed and len(chunks) == 1 else "")
        statements = "".join(write.replace("ROWS", name) for name in chunks) + _FENCE
        self._data.run(statements, {**self._lease, **chunks, "commit": self._commits + 1})
        self._commits += 1

    def close(self) -> None:
        if "epoch" in self._lease:
            with contextlib.suppress(EdgeallocError):
                self._control.run(_RENEW, {**self._lease, "lease": 0})
        self._control.close()
        self._data.close()
