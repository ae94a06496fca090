"""The engine's time, which it is told and never reads."""


class Clock:
    def __init__(self, now: float, wall: float) -> None:
        self.now = now  # seconds that only go forward
        self.offset = wall - now

    @property
    def wall(self) -> float:
        """Unix time, counted on from the start, so that a clock that is set later ages nothing."""
        return self.now + self.offset
