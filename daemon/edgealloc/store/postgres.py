"""The state in PostgreSQL, apart for each prefix, with one leader by a lease on the database's clock.

Taking the lease raises its epoch, and every write checks the epoch under the lease's row lock. Each
write is one statement sent whole, so a leader that freezes is never inside a transaction.
"""

import contextlib
import os
import socket
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict

from edgealloc.errors import EdgeallocError

from .base import FORMAT_VERSION, DeposedError, Kind, Records, StoreUnavailableError, check_version, damaged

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
_ACQUIRE = f"""
    INSERT INTO edgealloc_leases AS l VALUES (%(prefix)s, %(format)s, %(holder)s, 1, 0, {_UNTIL})
    ON CONFLICT (prefix) DO UPDATE
    SET holder = excluded.holder, epoch = l.epoch + 1, commits = 0, expires = excluded.expires
    WHERE l.expires <= clock_timestamp() OR l.holder = excluded.holder
    RETURNING epoch
"""
_OURS = "prefix = %(prefix)s AND epoch = %(epoch)s AND holder = %(holder)s"
_RENEW = f"UPDATE edgealloc_leases SET expires = {_UNTIL} WHERE {_OURS} RETURNING epoch"
# The count of commits stops one that timed out from landing after its successors, and shows a database
# that has gone back in time.
_COMMIT = f"""
    WITH fence AS (
        UPDATE edgealloc_leases SET commits = %(commit)s, expires = {_UNTIL}
        WHERE {_OURS} AND commits BETWEEN %(commit)s - 1 AND %(commit)s RETURNING 1
    ), batch AS (
        SELECT r->>0 AS kind, r->>1 AS key, r->>2 AS value FROM jsonb_array_elements(%(rows)s::jsonb) AS r, fence
    ), deleted AS (
        DELETE FROM edgealloc_records AS r USING batch AS b
        WHERE b.value IS NULL AND (r.prefix, r.kind, r.key) = (%(prefix)s, b.kind, b.key)
    ), put AS (
        INSERT INTO edgealloc_records SELECT %(prefix)s, kind, key, value FROM batch WHERE value IS NOT NULL
        ON CONFLICT (prefix, kind, key) DO UPDATE SET value = excluded.value
    )
    SELECT * FROM fence
"""
_PAGE = """
    SELECT key, value FROM edgealloc_records
    WHERE prefix = %(prefix)s AND kind = %(kind)s AND key > %(after)s ORDER BY key LIMIT 20000
"""
_LOGIN_FAULTS = ("authentication failed", "does not exist", "no password supplied", "no pg_hba.conf entry")


class _Connection:
    """A connection that is made again when needed, and on which no call waits for ever."""

    def __init__(self, url: str, name: str, patience_s: float) -> None:
        self._url, self._name, self._patience_s = url, name, patience_s
        self._db: psycopg.Connection[Any] | None = None
        self._has_connected = False

    def run(self, statement: str, arguments: dict[str, object] | None = None) -> list[Any]:
        try:
            if self._db is None:
                self._db = psycopg.connect(
                    self._url,
                    autocommit=True,
                    cursor_factory=psycopg.ClientCursor,
                    connect_timeout=3,
                    client_encoding="utf8",
                    fallback_application_name="edgealloc",
                )
                self._has_connected = True
                self._execute(
                    "SELECT set_config('synchronous_commit', 'on', false) "
                    "WHERE current_setting('synchronous_commit') = 'off'",
                    None,
                )
            return self._execute(statement, arguments)
        except psycopg.Error as error:
            self.close()
            cause = " ".join(str(error).split("\n")[0].split())
            wrong_login = not self._has_connected and any(fault in cause for fault in _LOGIN_FAULTS)
            if isinstance(error, psycopg.errors.DataCorrupted | psycopg.errors.IndexCorrupted):
                raise damaged(self._name, cause) from None
            if wrong_login or isinstance(error, psycopg.ProgrammingError):
                raise EdgeallocError(f"cannot use {self._name} ({cause}); check the address and the grants") from None
            raise StoreUnavailableError(f"the database at {self._name} is unavailable ({cause})") from None

    def _execute(self, statement: str, arguments: dict[str, object] | None) -> list[Any]:
        assert self._db is not None
        with socket.fromfd(self._db.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin:

            def cut() -> None:
                with contextlib.suppress(OSError):
                    twin.shutdown(socket.SHUT_RDWR)

            timer = threading.Timer(self._patience_s, cut)
            timer.start()
            try:
                cursor = self._db.execute(statement.encode(), arguments)
                return cursor.fetchall() if cursor.description else []
            finally:
                timer.cancel()

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None


class PostgresStore:
    def __init__(self, url: str, prefix: str, lease_s: float, patience_s: float = 30) -> None:
        try:
            parts = conninfo_to_dict(url)
        except psycopg.Error:
            raise EdgeallocError("state: write it as postgresql://USER@HOST:5432/DATABASE") from None
        self.name = f"postgresql://{parts.get('host', '')}:{parts.get('port', 5432)}/{parts.get('dbname', '')}"
        self.lease_s: float | None = lease_s
        holder = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex[:8]}"
        self._lease: dict[str, object] = {"prefix": prefix, "holder": holder, "lease": lease_s}
        self._commits = 0
        # The lease has a connection of its own, so that a long load does not cost it.
        self._control = _Connection(url, self.name, lease_s / 2)
        self._data = _Connection(url, self.name, patience_s)

    def acquire(self) -> bool:
        if self._control.run("SELECT to_regclass('edgealloc_leases')") == [(None,)]:
            self._control.run(_SCHEMA)
        for (version,) in self._control.run(
            "SELECT format FROM edgealloc_leases WHERE prefix = %(prefix)s", self._lease
        ):
            check_version(self.name, version)
        won = self._control.run(_ACQUIRE, {**self._lease, "format": FORMAT_VERSION})
        if won:
            self._lease["epoch"], self._commits = won[0][0], 0
        return bool(won)

    def renew(self) -> None:
        if not self._control.run(_RENEW, self._lease):
            raise DeposedError("another daemon has taken the lease")

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        after = ""
        while page := self._data.run(_PAGE, {**self._lease, "kind": kind, "after": after}):
            yield from page
            after = page[-1][0]

    def commit(self, records: Records) -> None:
        rows = [
            (kind, key, None if value is None else msgspec.json.encode(value).decode())
            for kind, values in records.items()
            for key, value in values.items()
        ]
        arguments = {**self._lease, "commit": self._commits + 1, "rows": msgspec.json.encode(rows).decode()}
        if not self._data.run(_COMMIT, arguments):
            raise DeposedError("another daemon has taken the lease, or the database has lost commits")
        self._commits += 1

    def close(self) -> None:
        if "epoch" in self._lease:
            with contextlib.suppress(EdgeallocError):
                self._control.run(_RENEW, {**self._lease, "lease": 0})
        self._control.close()
        self._data.close()
