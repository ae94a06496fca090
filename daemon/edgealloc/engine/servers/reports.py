"""The order of a server's reports: by `seq` within a `boot`, as for gateways."""

from edgealloc.protocol.fields import FieldError

_RETIRED_BOOTS = 8


class Reports:
    """How far a server's numbered reports have got."""

    __slots__ = ("boot", "retired", "seq")

    def __init__(self, boot: str | None = None, seq: int = 0, retired: tuple[str, ...] = ()) -> None:
        self.boot, self.seq, self.retired = boot, seq, retired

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

    def record(self, boot: str | None, seq: int | None) -> None:
        seq = seq or (self.seq if boot == self.boot else 0)
        if boot != self.boot and self.boot is not None:
            self.retired = (*self.retired, self.boot)[-_RETIRED_BOOTS:]
        self.boot, self.seq = boot, seq
