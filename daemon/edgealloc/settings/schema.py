"""Every setting with its default and its range. config/edgealloc.toml explains each."""

from dataclasses import fields
from itertools import pairwise
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, to_builtins

from edgealloc.core.model import MAX_AMOUNT, UNIT, Model, PolicyName, Tuning, exact
from edgealloc.system.errors import EdgeallocError, suggestion

from .levels import PAPER_LEVELS, PAPER_RESOURCES, Curve, make_model, usual_rtt_loss

Count = Annotated[int, Meta(ge=1)]
Amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
Positive = Annotated[float, Meta(gt=0, le=MAX_AMOUNT)]
Worth = Annotated[float, Meta(ge=0, le=1e4)]
Name = Annotated[str, Meta(min_length=1, max_length=64)]

EMBEDDED_ADDRESS = "127.0.0.1:1883"
HTTP_ADDRESS = "127.0.0.1:8383"
_SERVER_COLUMNS = ("id", "lat", "lon", "radius_m", "endpoint")


def is_postgres(state: str) -> bool:
    return state.startswith(("postgresql://", "postgres://"))


class Limits(Struct, frozen=True):
    """Bounds on what the daemon takes in and keeps."""

    payload_bytes: Count = 8 * 1024 * 1024
    events_per_message: Count = 10_000
    users: Count = 2_000_000
    servers: Count = 250_000
    gateways: Count = 20_000
    radius_m: Annotated[float, Meta(gt=0, le=20_100_000)] = 200_000
    named_servers: Count = 256
    named_total: Count = 10_000_000
    errors_per_second: Count = 200
    reorder_window: Count = 10_000
    recent_clears: Count = 20_000
    backlog_bytes: Count = 64 * 1024 * 1024
    server_series: Annotated[int, Meta(ge=0)] = 5_000


class Resource(Struct, frozen=True):
    """Something that a server has and a level takes, such as CPU or bandwidth."""

    scale: Positive = 1.0
    capacity: Amount | None = None
    measured: bool = True  # whether a measured load speaks for it, so that only the usable share of it is booked


class LevelSettings(Struct, frozen=True):
    """One quality level, as the settings give it."""

    name: Name
    demand: dict[str, Amount]
    qoe: Annotated[float, Meta(gt=0, le=1e4)] | None = None


class Secret:
    """Text that prints as stars."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return "***"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and other.text == self.text

    def __hash__(self) -> int:
        return hash(self.text)


class Settings(Struct, frozen=True, kw_only=True):
    """All settings."""

    broker: str | None = None
    nats_admin: str | None = None
    listen: str = EMBEDDED_ADDRESS
    listen_ws: str | None = None
    ws_origins: tuple[str, ...] = ()
    prefix: str = "edgealloc"
    client_id: Name | None = None
    username: str | None = None
    password: Secret | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    keepalive_s: Annotated[int, Meta(ge=1, le=3600)] = 10
    max_in_flight: Annotated[int, Meta(ge=1, le=60_000)] = 200
    publish_rate: Annotated[float, Meta(ge=1, le=1e9)] | None = None
    publish_connections: Annotated[int, Meta(ge=1, le=64)] = 1

    policy: PolicyName = "qoeua"
    move_cost: Worth | None = None
    level_cost: Worth | None = None
    hold_s: Amount = 60.0
    serve_bonus: Worth = 0.0
    rtt_loss: Annotated[tuple[tuple[Amount, Worth], ...], Meta(min_length=1)] | None = None
    rtt_ms_per_km: Worth = 0.0
    coverage_margin_m: Amount = 0.0
    rtt_margin_ms: Amount = 0.0
    linger_s: Amount = 0.0
    room_wait_s: Amount = 60.0
    servers: str | None = None
    encoding: str | None = None
    radius_m: Amount | None = None
    cloud_endpoint: str | None = None
    gateway_grace_s: Amount = 60.0
    server_grace_s: Amount = 10.0
    server_hold_s: Amount = 300.0
    drain_rate: Positive = 10.0
    target_load: Annotated[float, Meta(ge=0.3, le=0.95)] = 0.85

    state: str = "edgealloc-state"
    lease_s: Annotated[float, Meta(ge=1, le=3600)] = 5.0
    record: str | None = None
    record_days: Positive = 14.0

    http: str = HTTP_ADDRESS
    http_token: Secret | None = None
    http_token_file: str | None = None
    http_hosts: tuple[str, ...] = ()
    ticket_key: Secret | None = None
    ticket_key_file: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "console", "json"] = "auto"

    resources: dict[Name, Resource] = field(default_factory=lambda: dict.fromkeys(PAPER_RESOURCES, Resource()))
    levels: list[LevelSettings] = field(
        default_factory=lambda: [
            LevelSettings(name, dict(zip(PAPER_RESOURCES, demand, strict=True))) for name, demand, _ in PAPER_LEVELS
        ]
    )
    qoe: Curve = Curve()
    limits: Limits = Limits()

    def tuning(self) -> Tuning:
        given = {each.name: getattr(self, each.name) for each in fields(Tuning)}
        given["rtt_loss"] = self.rtt_loss or usual_rtt_loss(self.model())
        return Tuning(**given)

    def deciding(self) -> dict[str, Any]:
        """Return, as JSON values, the settings that decide allocations. None is a secret, or points at a broker."""
        names = ("policy", "drain_rate", "target_load", "cloud_endpoint", "resources", "levels", "qoe", "limits")
        return {name: to_builtins(getattr(self, name)) for name in (*names, *(each.name for each in fields(Tuning)))}

    def model(self) -> Model:
        self._check_names()
        if any(a[0] >= b[0] for a, b in pairwise(self.rtt_loss or ())):
            raise EdgeallocError("rtt_loss: list its [ms, loss] pairs with the round trips rising")
        model = make_model(
            {name: resource.scale for name, resource in self.resources.items()},
            [(lv.name, [lv.demand.get(name, 0) for name in self.resources], lv.qoe) for lv in self.levels],
            self.qoe,
        )
        if not any(model.levels[0].demand):
            raise EdgeallocError(f"levels: {model.levels[0].name} demands nothing; give it some demand")
        for low, high in pairwise(model.levels):
            for name, a, b in zip(model.resources, low.demand, high.demand, strict=True):
                if b < a:
                    raise EdgeallocError(
                        f"levels: {high.name} demands less {name} than {low.name}; list the lowest first"
                    )
            if high.qoe < low.qoe:
                raise EdgeallocError(f"levels: {high.name} has a lower qoe than {low.name}; list the lowest first")
        return model

    def warnings(self) -> list[str]:
        """Return what is valid, but probably not meant."""
        qoe, unstated = [level.qoe for level in self.model().levels], [lv.name for lv in self.levels if lv.qoe is None]
        flat = len(qoe) > 1 and qoe[-1] - qoe[0] < qoe[-1] / 20
        if unstated and (flat or qoe[-1] < self.qoe.maximum / 2):
            return [
                f"the levels' QoE runs from {qoe[0]:.2f} to {qoe[-1]:.2f}, since {', '.join(unstated)} take it from "
                "the paper's curve, which does not suit these demands; state qoe for each level"
            ]
        same = len(qoe) > 1 and qoe[0] == qoe[-1]
        return ["all levels have the same QoE; state a higher qoe for each better level"] if same else []

    def _check_names(self) -> None:
        if not self.resources or not self.levels:
            raise EdgeallocError("resources and levels: give at least one of each")
        if not any(resource.measured for resource in self.resources.values()):
            raise EdgeallocError("resources: all have measured = false; leave it out for the one that a load shows")
        taken = set(_SERVER_COLUMNS)
        for name in self.resources:
            if name.lower() in taken:
                raise EdgeallocError(f"resources.{name}: the servers file has such a column already; rename it")
            taken.add(name.lower())
        if len({level.name for level in self.levels}) < len(self.levels):
            raise EdgeallocError("levels: two have the same name; rename one")
        for level in self.levels:
            for name, amount in level.demand.items():
                if name not in self.resources:
                    raise EdgeallocError(
                        f"levels: {level.name} demands {name}, which is not in [resources]"
                        f"{suggestion(name, self.resources)}; set both resources and levels"
                    )
                if exact(amount) / UNIT != amount:
                    raise EdgeallocError(f"levels: {level.name} demands {amount} {name}; use at most six decimals")
