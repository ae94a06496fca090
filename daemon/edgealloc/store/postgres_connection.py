"""A connection to PostgreSQL that is made again when needed, and on which no call waits for ever."""

import contextlib
import re
import socket
import threading
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import psycopg
import structlog
from psycopg.conninfo import conninfo_to_dict

from edgealloc.system.errors import EdgeallocError

from .base import DeposedError, StoreUnavailableError, damaged

log = structlog.get_logger()
Arguments = dict[str, object]
_LOGIN_FAULTS = ("authentication failed", "does not exist", "no password supplied", "no pg_hba.conf entry")
_FORM = "state: write it as postgresql://USER@HOST:5432/DATABASE, with the password in PGPASSWORD or percent-encoded"
# What the store relies on, whatever the database's defaults are. A setting that this version lacks is passed over.
_SESSION = """
    SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
        ('default_transaction_isolation', 'read committed'), ('idle_in_transaction_session_timeout', '0'),
        ('idle_session_timeout', '0'), ('transaction_timeout', '0'), ('lock_timeout', '0'),
        ('log_parameter_max_length_on_error', '0')
    ) AS ours (name, wanted) USING (name);
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_TIMELINE = "SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"
_MARGIN_S = 1.0  # for the server's own timeout to be reported before the connection is cut


class Database:
    """Where it is. No message repeats the address, since any part of a mistyped one may be the password."""

    def __init__(self, url: str) -> None:
        try:
            parts = conninfo_to_dict(url)
        except (psycopg.Error, ValueError):
            raise EdgeallocError(_FORM) from None
        host, port, database = (str(parts.get(key) or "") for key in ("host", "port", "dbname"))
        # A password with an unescaped @, / or ? spills into the other parts.
        spilt = "@" in host or not re.fullmatch(r"[\d,]*", port) or ("@" in database and "user" not in parts)
        if spilt or "password=" in f"{host} {database}":
            raise EdgeallocError(_FORM)
        self.name = f"postgresql://{host}:{port or 5432}/{database}"
        defaults = {
            "target_session_attrs": "read-write",
            "connect_timeout": 3,
            "fallback_application_name": "edgealloc",
        }
        self.options: dict[str, Any] = {**defaults, **parts, "client_encoding": "utf8"}
        self.hides_timeline = False
        self._secrets = [str(parts[key]) for key in ("password", "sslpassword") if parts.get(key)]

    def cause(self, error: Exception) -> str:
        text = str(error)
        for secret in self._secrets:
            text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return " ".join(text.split("\n")[0].split())


class Connection:
    """One session with the database, for one thread."""

    def __init__(self, database: Database, patience_s: float, *, growing: bool = False) -> None:
        """With `growing`, the patience doubles after each timeout, so that a statement that is only long gets done."""
        self._database, self._growing = database, growing
        self._patience_s = self._first_patience_s = patience_s
        self._db: psycopg.Connection[Any] | None = None
        self._timeout_ms: int | None = None  # as the session has it
        self.connects = 0
        self.timeline = ""  # changes whenever a replica is promoted; empty where the database does not tell

    def run(self, statements: str, arguments: Arguments | None = None) -> list[Any]:
        """Send the statements whole, as one transaction, and return the rows of the last."""
        # The server cancels it itself. Merely hanging up would leave its backend waiting behind a lock.
        timeout = f"SET LOCAL statement_timeout = {int(self._patience_s * 1000)};"
        with self._watched() as db:
            cursor = db.execute(f"{timeout} {statements}".encode(), arguments)
            while cursor.nextset():
                pass
            self._patience_s = self._first_patience_s
            return cursor.fetchall() if cursor.description else []

    def run_privately(self, statement: str, arguments: Arguments) -> list[Any]:
        """Run one statement whose arguments travel apart from it, since the server logs a statement that fails."""
        with self._watched() as db:
            if self._timeout_ms != (timeout_ms := int(self._patience_s * 1000)):
                db.execute(f"SET statement_timeout = {timeout_ms}".encode())
                self._timeout_ms = timeout_ms
            cursor = psycopg.Cursor(db).execute(statement.encode(), arguments, prepare=False)
            self._patience_s = self._first_patience_s
            return cursor.fetchall()

    def stream(self, query: str, arguments: Arguments) -> Iterator[Any]:
        """Yield the rows of one query, which sees one moment, without holding them all."""
        with self._watched() as db, db.cursor().copy(f"COPY ({query}) TO STDOUT".encode(), arguments) as copy:
            yield from copy.rows()

    @contextlib.contextmanager
    def one_moment(self) -> Iterator[None]:
        """Have every `run` within see the database as the first does."""
        with self._watched() as db:
            db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        try:
            yield
        finally:
            self.close()

    def _connect(self) -> psycopg.Connection[Any]:
        db = psycopg.connect(autocommit=True, cursor_factory=psycopg.ClientCursor, **self._database.options)
        self.connects, self._timeout_ms = self.connects + 1, None
        return db

    @contextlib.contextmanager
    def _watched(self) -> Iterator[psycopg.Connection[Any]]:
        try:
            fresh = self._db is None
            db = self._db = self._db or self._connect()
            with _cut_after(db, self._patience_s + _MARGIN_S):
                if fresh:
                    db.execute(_SESSION)
                    self._read_timeline(db)
                yield db
        except psycopg.errors.DivisionByZero:  # the fence
            raise DeposedError("another daemon has taken the lease, or the database has lost commits") from None
        except psycopg.Error as error:
            if not isinstance(error, psycopg.errors.QueryCanceled):  # the connection is sound, and may hold a lock
                self.close()
            raise self._explained(error) from None

    def _read_timeline(self, db: psycopg.Connection[Any]) -> None:
        """Databases that only resemble PostgreSQL refuse this, each with an error of its own."""
        try:
            [(timeline,)] = db.execute(_TIMELINE).fetchall()
            self.timeline = timeline or ""
        except psycopg.Error as error:
            if error.sqlstate is None or db.broken:
                raise
            if not self._database.hides_timeline:
                log.warning(
                    f"{self._database.name} does not tell its timeline ({self._database.cause(error)}); "
                    "so a daemon that starts after a failover cannot detect that commits were lost"
                )
            self._database.hides_timeline = True

    def _explained(self, error: psycopg.Error) -> EdgeallocError:
        name, cause = self._database.name, self._database.cause(error)
        if isinstance(error, psycopg.errors.DataCorrupted | psycopg.errors.IndexCorrupted):
            return damaged(name, cause)
        if isinstance(error, psycopg.DataError):
            return EdgeallocError(f"cannot use {name} ({cause}); use a database whose encoding is UTF8")
        wrong_login = not self.connects and any(fault in cause for fault in _LOGIN_FAULTS)
        if wrong_login or isinstance(error, psycopg.ProgrammingError):
            return EdgeallocError(f"cannot use {name} ({cause}); check the address and the grants")
        if isinstance(error, psycopg.errors.QueryCanceled):
            cause += "; is another session holding a lock?"
            if self._growing:
                self._patience_s = min(2 * self._patience_s, 3600)
        return StoreUnavailableError(f"the database at {name} is unavailable ({cause})")

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None


@contextlib.contextmanager
def _cut_after(db: psycopg.Connection[Any], seconds: float) -> Iterator[None]:
    with socket.fromfd(db.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin:

        def cut() -> None:
            with contextlib.suppress(OSError):
                twin.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(seconds, cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
