"""What the gateway counts, and its log of what it cannot read."""

import contextlib
import time
from collections import Counter

import structlog

log = structlog.get_logger()
_LINES, _EVERY_S = 10, 60.0


class Counts:
    """Counts messages and requests, and logs trouble at a bounded rate."""

    def __init__(self) -> None:
        self.fixes: Counter[str] = Counter()  # by outcome
        self.requests: Counter[tuple[str, int]] = Counter()  # by route and status
        self._until, self._lines = 0.0, 0

    def complain(self, text: str, **details: str) -> None:
        if (now := time.monotonic()) >= self._until:
            self._until, self._lines = now + _EVERY_S, 0
        self._lines += 1
        if self._lines <= _LINES:
            text += "; further trouble within this minute is only counted" * (self._lines == _LINES)
            with contextlib.suppress(OSError):  # the trouble may be a full disk, with the log on it
                log.warning(text, **details)
