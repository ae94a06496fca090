"""The trace format: JSON Lines, one event a line, in order of time."""

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from edgealloc.core.entities import Where
from edgealloc.core.geometry import Cells
from edgealloc.core.model import MAX_AMOUNT, Status
from edgealloc.files.text import read_text
from edgealloc.protocol import decode
from edgealloc.protocol.fields import identifier
from edgealloc.settings.schema import Limits
from edgealloc.system.errors import EdgeallocError

_CATCHMENTS = Cells(400)
_LIMITS = Limits()


class TraceEvent(msgspec.Struct, omit_defaults=True, gc=False):
    t: Annotated[float, msgspec.Meta(ge=0, le=1e12)]  # seconds
    type: Literal["join", "move", "leave", "server"]
    user: str | int = ""
    gateway: str | int = ""
    lat: float | None = None
    lon: float | None = None
    servers: list[str] | None = None
    server: str | int = ""
    status: Status | None = None
    capacity: dict[str, Annotated[float, msgspec.Meta(ge=0, le=MAX_AMOUNT)]] | None = None

    @property
    def where(self) -> Where:
        return decode.where({"lat": self.lat, "lon": self.lon, "servers": self.servers}, _LIMITS)


def gateway_at(lat: float, lon: float, gateways: int) -> str:
    """Return the gateway that serves a position. Each has a patchwork of squares, so movers change gateway."""
    return f"g{zlib.crc32(str(_CATCHMENTS.at(lat, lon)).encode()) % gateways + 1}"


def sighting(
    t: float, kind: Literal["join", "move"], user: str, spot: tuple[float, float], gateways: int
) -> TraceEvent:
    return TraceEvent(round(t, 3), kind, user, gateway_at(*spot, gateways), *spot)


def servers_beside(trace: Path) -> Path:
    return trace.with_suffix(".servers.csv")


def write_trace(path: Path, events: Iterable[TraceEvent]) -> int:
    count, encode = 0, msgspec.json.Encoder().encode
    with path.open("wb") as file:
        for event in events:
            file.write(encode(event) + b"\n")
            count += 1
    return count


def read_trace(path: Path) -> list[TraceEvent]:
    events, decoder = [], msgspec.json.Decoder(TraceEvent, strict=False)
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not line.strip():
            continue
        try:
            event = decoder.decode(line)
            if event.type == "server":
                event.server = identifier(event.server, "server")
            else:
                event.user = identifier(event.user, "user")
                event.gateway = identifier("g1" if event.gateway == "" else event.gateway, "gateway")
                if event.type != "leave":
                    _ = event.where
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            raise EdgeallocError(f"{path}, line {number}: {error}") from None
        events.append(event)
    if not events:
        raise EdgeallocError(f"{path}: has no events; make a trace with edgealloc-sim generate")
    return sorted(events, key=lambda event: event.t)
