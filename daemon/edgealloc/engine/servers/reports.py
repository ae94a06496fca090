"""The order of a server's reports: by `seq` within a `boot`, as for gateways.

Two runs of one server overlap when a new process starts before the old one stops. The one that started later is
followed for as long as it keeps reporting.
"""

from math import inf

from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.server_state import ServerUpdate

_RETIRED_BOOTS = 8
_SILENT_BEATS, _USUAL_BEAT_S = 3, 30.0  # a run that promises no heartbeat still repeats its report


class Reports:
    """How far a server's numbered reports have got."""

    __slots__ = ("boot", "lives_until", "overlaps_until", "retired", "seq", "started")

    def __init__(self, boot: str | None = None, seq: int = 0, retired: tuple[str, ...] = ()) -> None:
        self.boot, self.seq, self.retired = boot, seq, retired
        self.started: float | None = None
        self.lives_until = self.overlaps_until = -inf  # until when this run, and an earlier one, may be running

    def check_age(self, boot: str | None, started: float | None, now: float) -> None:
        """Raise `FieldError` if a run that started later is still reporting."""
        if boot != self.boot and (started or inf) < (self.started or 0) and now < self.lives_until:
            self.overlaps_until = now + _SILENT_BEATS * _USUAL_BEAT_S
            raise FieldError("boot", "a later run of this server has taken over, so this one gives way", "superseded")

    def check(self, boot: str | None, seq: int) -> None:
        """Raise `FieldError` if a later report has been applied."""
        if boot == self.boot and seq <= self.seq:
            raise FieldError(
                "seq",
                f"{seq} is not above {self.seq}, so this report is dropped; "
                "if the server restarted or its clock stepped back, send a new boot",
                "stale_seq",
            )
        if boot != self.boot and boot in self.retired:
            raise FieldError(
                "boot", "a later one has been heard, so this report is dropped; send a new boot", "stale_boot"
            )

    def record(self, update: ServerUpdate, now: float) -> None:
        boot = update.boot
        seq = update.seq or (self.seq if boot == self.boot else 0)
        if boot != self.boot and self.boot is not None:
            self.retired = (*self.retired, self.boot)[-_RETIRED_BOOTS:]
            self.overlaps_until = now + _SILENT_BEATS * _USUAL_BEAT_S if update.started else -inf
        self.boot, self.seq, self.started = boot, seq, update.started
        self.lives_until = now + _SILENT_BEATS * (update.heartbeat_s or _USUAL_BEAT_S)
