"""Tickets, by which a player shows whose it is.

A ticket is the user's id and a keyed hash of it, so any gateway that has the key can read it.
"""

import base64
import hashlib
import hmac
import secrets
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from edgealloc.client import Assignment
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.sqlite import open_exclusively

_HASH_BYTES = 16
# `users` is release 0.3.0's, whose tickets were random. Rows are only ever removed from it.
_TABLES = """
    CREATE TABLE IF NOT EXISTS users (
        user TEXT PRIMARY KEY, ticket TEXT NOT NULL, place BLOB NOT NULL, assignment BLOB
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS own (name TEXT PRIMARY KEY, value TEXT NOT NULL);
"""


def _text(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class Tickets:
    """Makes and reads tickets. Its file has the gateway's own key, and the tickets that an earlier release gave out."""

    def __init__(self, path: Path, key: str | None, prefix: str) -> None:
        self._path, self._db = path, open_exclusively(path, _TABLES)
        try:
            own = dict(self._db.execute("SELECT name, value FROM own"))
            rows = self._db.execute("SELECT user, ticket, place, assignment FROM users").fetchall()
            # Users of that release of whom the daemon has not been told yet, each with a join's fields.
            self.untold: dict[str, dict[str, Any]] = {
                user: msgspec.json.decode(place) for user, ticket, place, _ in rows if ticket not in own
            }
            self.assignments = {
                user: msgspec.json.decode(had, type=Assignment)
                for user, _, _, had in rows
                if had and user in self.untold
            }
        except (sqlite3.Error, msgspec.MsgspecError) as error:
            raise EdgeallocError(f"{path} is damaged ({error}); move it away, which ends its tickets") from None
        self._old_users: dict[str, str] = {ticket: user for user, ticket, _, _ in rows}
        self._old_tickets = {user: ticket for user, ticket, _, _ in rows}
        self.has_old = bool(rows)
        if key is None and (key := own.get("key")) is None:
            self._write("INSERT INTO own VALUES ('key', ?)", key := secrets.token_urlsafe(32))
        self._key = hashlib.sha256(f"{prefix}\0{key}".encode(errors="surrogateescape")).digest()

    def _write(self, statement: str, *values: str) -> None:
        try:
            with self._db:
                self._db.execute(statement, values)
        except sqlite3.Error as error:
            raise EdgeallocError(f"cannot write {self._path} ({error}); is the disk full?") from None

    def ticket(self, user: str) -> str:
        name = user.encode()
        return _text(hashlib.blake2s(name, key=self._key, digest_size=_HASH_BYTES).digest() + name)

    def user(self, ticket: str) -> str | None:
        if ticket in self._old_users:
            return self._old_users[ticket]
        try:
            user = base64.urlsafe_b64decode(f"{ticket}==")[_HASH_BYTES:].decode()
        except ValueError:
            return None
        return user if hmac.compare_digest(self.ticket(user), ticket) else None

    def is_old(self, ticket: str) -> bool:
        return ticket in self._old_users

    def told(self, users: Iterable[str]) -> None:
        """Note that the daemon knows of these, so that no later start brings back one who has left since."""
        tickets = [self._old_tickets[user] for user in users if self.untold.pop(user, None) is not None]
        self.assignments = {user: had for user, had in self.assignments.items() if user in self.untold}
        self._write("REPLACE INTO own SELECT value, 'told' FROM json_each(?)", msgspec.json.encode(tickets).decode())

    def stay_ended(self, user: str) -> None:
        if user in self._old_tickets:
            self.untold.pop(user, None)
            self.assignments.pop(user, None)
            del self._old_users[self._old_tickets.pop(user)]
            self._write("DELETE FROM users WHERE user = ?", user)

    def close(self) -> None:
        self._db.close()
