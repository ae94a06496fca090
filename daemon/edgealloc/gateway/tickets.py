"""Tickets, by which a player shows whose it is.

A ticket is the user's id and a keyed hash of it, so any gateway that has the key can read it.
"""

import base64
import hashlib
import hmac
import secrets
import sqlite3
from contextlib import closing
from pathlib import Path

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.sqlite import open_exclusively

_HASH_BYTES = 16
# `users` is release 0.3.0's, whose tickets were random. It is only read. At the first start, it becomes the `notes` of
# the `SharedGateway`: each user's assignment, and its join, since the daemon may have released it if the upgrade took
# long. With the earliest stamp, that join undoes nothing.
_TABLES = """
    CREATE TABLE IF NOT EXISTS own (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS users (
        user TEXT PRIMARY KEY, ticket TEXT NOT NULL, place BLOB NOT NULL, assignment BLOB
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS notes AS
        SELECT 'user/' || user AS key, json_object('user', user, 'assignment', json(CAST(assignment AS TEXT))) AS value
        FROM users
        UNION ALL
        SELECT 'request/' || number, json_set(
            CAST(place AS TEXT),
            '$.type', 'join', '$.user', user, '$.if_absent', json('true'), '$.stamp_us', 1, '$.receipt', number
        ) FROM (SELECT *, row_number() OVER () AS number FROM users);
"""


def _text(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class Tickets:
    """Makes and reads tickets. Its file has the gateway's own key, and the tickets that an earlier release gave out."""

    def __init__(self, path: Path, key: str | None, prefix: str) -> None:
        try:
            with closing(open_exclusively(path, _TABLES)) as db, db:
                db.execute("INSERT OR IGNORE INTO own VALUES ('key', ?)", [secrets.token_urlsafe(32)])
                (own_key,) = db.execute("SELECT value FROM own WHERE name = 'key'").fetchone()
                self.old: dict[str, str] = dict(db.execute("SELECT ticket, user FROM users"))
        except sqlite3.Error as error:
            raise EdgeallocError(f"cannot use {path} ({error}); if it is damaged, move it away") from None
        self._key = hashlib.sha256(f"{prefix}\0{key or own_key}".encode(errors="surrogateescape")).digest()

    def ticket(self, user: str) -> str:
        name = user.encode()
        return _text(hashlib.blake2s(name, key=self._key, digest_size=_HASH_BYTES).digest() + name)

    def user(self, ticket: str) -> str | None:
        if ticket in self.old:
            return self.old[ticket]
        try:
            user = base64.urlsafe_b64decode(f"{ticket}==")[_HASH_BYTES:].decode()
        except ValueError:
            return None
        return user if hmac.compare_digest(self.ticket(user), ticket) else None
