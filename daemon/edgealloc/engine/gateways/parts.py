"""Snapshots that come in parts. Nothing is applied until all are here, so one that is cut short clears nobody.

They are held in memory only. After a restart every gateway is asked for a snapshot anyway.
"""

from itertools import chain

from msgspec.structs import replace

from edgealloc.engine.context import Context
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Number, Snapshot

_STALE_S = 600.0  # without a further part


class _Pile:
    """The parts of one snapshot that have come so far."""

    def __init__(self, number: Number, parts: int) -> None:
        self.number, self.parts = number, parts
        self.users: dict[int, list[object]] = {}  # by part
        self.size = 0
        self.touched = 0.0


class Parts:
    """Collects parts until a snapshot is whole."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._piles: dict[str, _Pile] = {}  # by gateway: its newest snapshot

    def add(self, gateway_id: str, part: Snapshot, now: float) -> Snapshot | None:
        """Return the whole snapshot if this part completes it. Raise `FieldError` if it cannot be held."""
        assert part.number is not None
        pile = self._piles.get(gateway_id)
        if pile is not None and pile.number.boot == part.number.boot and pile.number.seq > part.number.seq:
            return None
        if pile is None or pile.number != part.number:
            pile = self._piles[gateway_id] = _Pile(part.number, part.parts)
        if part.parts != pile.parts:
            raise FieldError("parts", f"is {part.parts}, but another part of this snapshot said {pile.parts}")
        if part.part not in pile.users:
            size = max(len(part.users), 1)
            if size + sum(each.size for each in self._piles.values()) > (limit := self._context.settings.limits.users):
                self.drop(gateway_id)
                raise FieldError(
                    "users", f"unfinished snapshots are over the limit of {limit} (limits.users)", "over_limit"
                )
            pile.users[part.part] = part.users
            pile.size += size
        pile.touched = now
        if len(pile.users) < pile.parts:
            return None
        self.drop(gateway_id)
        return replace(part, users=list(chain.from_iterable(users for _, users in sorted(pile.users.items()))), path="")

    def drop(self, gateway_id: str) -> None:
        self._piles.pop(gateway_id, None)

    def expire(self, now: float) -> None:
        self._piles = {name: pile for name, pile in self._piles.items() if now - pile.touched <= _STALE_S}
