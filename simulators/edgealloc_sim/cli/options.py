"""Options that several commands share."""

import re
import time
from datetime import datetime
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from edgealloc.system.errors import EdgeallocError

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}

Trace = Annotated[Path, typer.Argument(help="A trace, or the folder of a history.")]
Since = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Of a history: as 2026-03-01T22:00, or 8h for so long ago.")
]
Until = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Likewise. Times without a zone are local.")]
Page = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page with advice, charts and a map.")]
Eua = Annotated[Path | None, typer.Option(metavar="DIR", help="The EUA dataset (default: a synthetic city).")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
TraceServers = Annotated[
    Path | None, typer.Option(metavar="CSV", help="Default: the file beside the trace, or the history's.")
]
Capacity = Annotated[
    float | None, typer.Option(metavar="N", min=0, max=1e9, help="For a list of sites without capacities.")
]


def _unix_time(flag: str, text: str) -> float:
    if ago := re.fullmatch(r"-?(\d+(?:\.\d+)?) ?(s|m|min|h|d)(?: ago)?", text):
        return time.time() - float(ago[1]) * _UNITS_S[ago[2]]
    try:
        return float(text) if re.fullmatch(r"\d{9,11}(\.\d+)?", text) else datetime.fromisoformat(text).timestamp()
    except ValueError:
        forms = "2026-03-01T22:00, with Z or +01:00 if it is not local; as Unix time; or as 8h for so long ago"
        raise EdgeallocError(f"{flag}: write {text!r} as {forms}") from None


def stretch(since: str | None, until: str | None) -> tuple[float, float]:
    """Return --from and --to in Unix time."""
    start, end = _unix_time("--from", since) if since else -inf, _unix_time("--to", until) if until else inf
    if start >= end:
        raise EdgeallocError("--from must be before --to")
    return start, end


def check_output(flag: str, out: Path | None, *inputs: Path | None) -> None:
    """Refuse an output that would overwrite an input, and make its folder, before any long work."""
    if out is not None:
        if any(path and path.resolve() == out.resolve() for path in inputs):
            raise EdgeallocError(f"{flag} {out} would overwrite an input; choose another name")
        if out.is_dir():
            raise EdgeallocError(f"{flag} {out} is a folder; give the name of a file")
        out.parent.mkdir(parents=True, exist_ok=True)
