"""Answers to bad input: each one up to a limit a second, and after that their number."""

from collections import Counter

import msgspec
import structlog

from edgealloc.engine.context import Context
from edgealloc.protocol.messages import Refusal

log = structlog.get_logger()
_SENDERS = 10  # so many can use their whole allowance at once
_LOGGED_PER_SECOND = 20
# A server hears these in a clean restart, so they are no fault of its input.
_PROMPTS = ("not_online", "superseded", "stale_boot")


class Complaints:
    """Turns refusals into messages on the errors topics, at a bounded rate."""

    def __init__(self, context: Context, notices: list[tuple[str, bytes]]) -> None:
        self._context = context
        self._notices = notices
        self._second = 0.0
        self._counts: Counter[str] = Counter()
        self._held: Counter[str] = Counter()
        self._sent = 0
        self.unreported = 0

    def report(self, topic: str, refusal: Refusal) -> None:
        per_second = self._context.settings.limits.errors_per_second
        budget = per_second * _SENDERS
        if self._counts[topic] >= per_second or self._sent >= budget:
            self.unreported += 1
            if topic in self._held or len(self._held) < budget:
                self._held[topic] += 1
            return
        self._counts[topic] += 1
        self._sent += 1
        error: dict[str, object] = {
            "error": f"{refusal.field}: {refusal.cause}",
            "code": refusal.code,
            "field": refusal.field,
        }
        if refusal.user is not None:
            error["user"] = refusal.user
        if refusal.number is not None:
            error["seq"] = refusal.number.seq
            if refusal.field == "boot":  # two runs can share the topic, and each must know whether it is meant
                error["boot"] = refusal.number.boot
        self._notices.append((topic, msgspec.json.encode(error)))
        if self._sent > _LOGGED_PER_SECOND:
            return
        if refusal.code in _PROMPTS:
            log.info("told a server", topic=topic, said=error["error"])
        else:
            log.warning("bad input", topic=topic, error=error["error"])

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def tick(self, now: float) -> None:
        if now - self._second < 1:
            return
        for topic, count in self._held.items():
            summary = {
                "error": f"{count} more errors were not reported one by one",
                "code": "unreported",
                "unreported": count,
            }
            self._notices.append((topic, msgspec.json.encode(summary)))
        if self._held:
            log.warning("too much bad input to report", count=self._held.total())
        self._second, self._sent = now, 0
        self._counts.clear()
        self._held.clear()
