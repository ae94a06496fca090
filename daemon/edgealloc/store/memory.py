"""A state held in memory: a backup under inspection, or the fault simulation's disk."""

from collections.abc import Iterable, Iterator

import msgspec

from .base import KINDS, Kind, Records, Row


class MemoryStore:
    """A store that lasts as long as its process."""

    lease_s: float | None = None
    feed = None
    holder_lapsed = may_have_lost_commits = False

    def __init__(self, name: str, rows: Iterable[Row] = ()) -> None:
        self.name = name
        self.tables: dict[Kind, dict[str, str]] = {kind: {} for kind in KINDS}
        for kind, key, value in rows:
            self.tables.setdefault(kind, {})[key] = value

    def acquire(self, displace: bool = True) -> bool:
        return True

    def renew(self, seconds: float) -> None:
        """Nobody else can take it."""

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        return iter(sorted(self.tables[kind].items()))

    def dump(self) -> Iterator[Row]:
        return ((kind, key, value) for kind, table in self.tables.items() for key, value in table.items())

    def commit(self, records: Records) -> None:
        for kind, values in records.items():
            table = self.tables[kind]
            for key, value in values.items():
                if value is None:
                    table.pop(key, None)
                else:
                    table[key] = msgspec.json.encode(value).decode()

    def close(self) -> None:
        """There is nothing to let go of."""
