"""When to ask a gateway for a snapshot: until it answers, and never so many at once that the answers swamp us."""

from math import inf

_ASK_EVERY_S = 0.5  # at most
_FIRST_RETRY_S = 2.0
_LONGEST_RETRY_S = 30.0
_AWAITED_USERS = 100_000  # about 8 MB of snapshots may be on their way
_LEAST_GUESS = 10


class Request:
    """The request for a snapshot that one gateway is due to get."""

    def __init__(self) -> None:
        self.reason = ""
        self.serial = 0  # rises with each new cause
        self.due = inf
        self.standing = False  # its users were released, so it is asked at each sign of life until it has answered
        self.sent = -inf
        self.retry_s = 0.0  # 0 until it has been sent once

    def renew(self, reason: str, now: float) -> None:
        self.reason, self.retry_s = reason, 0.0
        self.serial += 1
        self.due = min(self.due, max(now, self.sent + _ASK_EVERY_S))

    def send(self, now: float, *, insist: bool) -> None:
        self.sent = now
        self.retry_s = min(max(2 * self.retry_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)
        self.due = now + self.retry_s if insist else inf

    def postpone(self, now: float) -> None:
        """An answer is coming in, and asking again would only start it afresh."""
        if self.retry_s and self.due < inf:
            self.due = max(self.due, now + max(self.retry_s, 5 * _FIRST_RETRY_S))


class Pace:
    """The answers that are awaited, each counted by its users."""

    def __init__(self) -> None:
        self._awaited: dict[str, tuple[int, float]] = {}  # size, and until when
        self._total = 0
        self._guess = _AWAITED_USERS  # the size of a gateway never heard from; it follows what is seen

    def admit(self, gateway_id: str, users: int | None, now: float) -> bool:
        """Return whether a gateway may be asked now, and await its answer if so."""
        size = self._guess if users is None else users
        if gateway_id not in self._awaited:
            if self._awaited and self._total + size > _AWAITED_USERS:
                return False
            self._awaited[gateway_id] = size, now + _FIRST_RETRY_S
            self._total += size
        return True

    def prolong(self, gateway_id: str, now: float) -> None:
        if gateway_id in self._awaited:
            self._awaited[gateway_id] = self._awaited[gateway_id][0], now + _FIRST_RETRY_S

    def answered(self, gateway_id: str, users: int) -> None:
        if gateway_id in self._awaited:
            self._total -= self._awaited.pop(gateway_id)[0]
            self._guess = max(users, self._guess // 4, _LEAST_GUESS)

    def expire(self, now: float) -> None:
        for gateway_id in [name for name, (_, until) in self._awaited.items() if until <= now]:
            self.answered(gateway_id, 0)
