"""Gateways that have lost a user to another, and have not said that it left them.

Topics have no common order, so such a gateway may be where the user really is, and is asked when the user leaves its
owner. But it may as well be late with its `leave`. So its snapshots take the user back only if they say something new.
"""

from zlib import crc32

import msgspec

from edgealloc.core.model import Terms, Where

_MOST_CLAIMS = 8  # on one user


def digest(where: Where, terms: Terms) -> int:
    return crc32(msgspec.json.encode((where, terms), order="sorted"))


class Claims:
    """Who claims which user, each with the digest of what it last said."""

    def __init__(self) -> None:
        self.on: dict[str, dict[str, int]] = {}  # by user, and then by gateway
        self.of: dict[str, dict[str, None]] = {}  # by gateway: its users

    def add(self, gateway_id: str, user_id: str, said: int) -> None:
        self.withdraw(gateway_id, user_id)
        claims = self.on.setdefault(user_id, {})
        claims[gateway_id], self.of.setdefault(gateway_id, {})[user_id] = said, None
        if len(claims) > _MOST_CLAIMS:
            self.withdraw(next(iter(claims)), user_id)

    def withdraw(self, gateway_id: str, user_id: str) -> bool:
        """Return whether there was such a claim."""
        if gateway_id not in self.on.get(user_id, ()):
            return False
        del self.on[user_id][gateway_id], self.of[gateway_id][user_id]
        if not self.on[user_id]:
            del self.on[user_id]
        if not self.of[gateway_id]:
            del self.of[gateway_id]
        return True

    def drop(self, user_id: str) -> list[str]:
        """Forget all claims on a user, and return the gateways that had them."""
        gateways = list(self.on.get(user_id, ()))
        for gateway_id in gateways:
            self.withdraw(gateway_id, user_id)
        return gateways

    def repeats(self, gateway_id: str, user_id: str, where: Where, terms: Terms | None) -> bool:
        """Return whether the gateway says of a user that it has lost just what it said before.

        Without its terms that cannot be told, and the user stays with its owner.
        """
        said = self.on.get(user_id, {}).get(gateway_id)
        return said is not None and (terms is None or said == digest(where, terms))
