"""The stages of renting, as `edgealloc scale` writes them into `status_by`.

A server goes round these stages, each of which is stored in the daemon as the author of its status. So whoever looks
next can finish what a killed process began.

    stopped ─▶ starting ─▶ booting ─▶ running ◀─▶ draining ─▶ stopping ─▶ stopped, or failed
"""

from enum import StrEnum, auto

from edgealloc.core.model import Status


class Stage(StrEnum):
    """How far `scale` has got with a server."""

    STARTING = auto()  # --start runs
    BOOTING = auto()
    RUNNING = auto()
    DRAINING = auto()
    STOPPING = auto()  # --stop runs, or has failed; it must get no users until it has been started again
    STOPPED = auto()
    FAILED = auto()  # stopped, after a start that went wrong

    @property
    def status(self) -> Status:
        return "up" if self in ("booting", "running") else "draining" if self in ("draining", "stopping") else "parked"

    def signature(self, process: str) -> str:
        return f"scale {process}: {self}"


def stage_in(status: Status, status_by: str | None) -> Stage | None:
    """Return None if someone else set the status."""
    author, _, word = (status_by or "").rpartition(": ")
    return next((s for s in Stage if s == word and s.status == status), None) if author.startswith("scale ") else None
