"""What every part of the engine goes by: the time, the settings, and the cause that it gives for a change."""

from dataclasses import dataclass
from typing import NamedTuple

from edgealloc.settings.schema import Settings


class Clock:
    """The engine's time, which it is told and never reads."""

    def __init__(self, now: float, wall: float) -> None:
        self.now = now  # seconds that only go forward
        self.offset = wall - now

    @property
    def wall(self) -> float:
        """Unix time, counted on from the start, so that a clock that is set later ages nothing."""
        return self.now + self.offset


@dataclass
class Context:
    """The one copy of the settings, which a reload replaces, and the clock."""

    settings: Settings
    clock: Clock


class Cause(NamedTuple):
    """Why an assignment changed, for `explain`."""

    kind: str
    subject: str | None = None  # the user or the server that the event was about
    gateway: str | None = None


RESTART, RELOAD = Cause("restart"), Cause("reload")
