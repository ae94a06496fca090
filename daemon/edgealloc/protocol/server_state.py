"""What a server or its operator says on the server's state topic."""

from typing import cast

from msgspec import UNSET, Struct, UnsetType

from edgealloc.core.model import MAX_AMOUNT, STATUSES, Labels, Status, exact
from edgealloc.settings.schema import Limits

from .fields import FieldError, Fields, counter, fields_of, number, parse, shown, text, word
from .messages import Refusal
from .terms import decode_labels

_SERVER_KEYS = frozenset({"lat", "lon", "radius_m", "capacity", "endpoint", "status", "seq"})
_NEWER_SERVER_KEYS = frozenset(
    {"labels", "boot", "heartbeat_s", "roster", "leaving", "measured_load", "healthy", "started", "cost_per_hour"}
) | {"status_by", "if_status_at"}
MAX_ENDPOINT = 512


class ServerUpdate(Struct, omit_defaults=True):
    """The fields of a server that a message or a row of the servers file gives."""

    lat: float | None = None
    lon: float | None = None
    radius_m: float | None = None
    capacity: dict[str, int] = {}  # millionths; msgspec copies the default
    endpoint: str | UnsetType | None = UNSET
    status: Status | None = None
    seq: int | None = None
    labels: Labels | None = None
    boot: str | None = None
    heartbeat_s: float | None = None  # 0: none
    roster: bool | None = None
    leaving: bool | None = None  # the server's own wish to be drained, which is not the operator's status
    healthy: bool | None = None  # False: the machine lives, and its service does not
    measured_load: float | None = None  # 0 is idle and 1 is saturated; never stored
    started: float | None = None  # when the run that `boot` names began, in Unix time
    cost_per_hour: float | None = None
    status_by: str | None = None  # the program that sets `status`; an operator gives none
    status_at: float = 0.0  # when it was set, in Unix time; only stored, and never sent
    parked: bool = False  # only stored: then `status` is draining, so that a release without `parked` can open it
    if_status_at: float | None = None  # `status` counts only if nobody has set one since then; never stored

    @property
    def is_operators(self) -> bool:
        """Whether it says only what is wanted of the server, and so is no sign of the server's life."""
        wishes = ("status", "status_by", "if_status_at", "cost_per_hour")
        return self == ServerUpdate(**{name: getattr(self, name) for name in wishes})


def decode_server(payload: bytes, resources: tuple[str, ...], limits: Limits) -> list[ServerUpdate | Refusal]:
    """Return a refusal, or an update after a remark for each part that is ignored."""
    newer: Fields = {}
    try:
        document = parse(payload, limits.payload_bytes)
        fields, newer = fields_of(document, _SERVER_KEYS, "payload"), fields_of(document, _NEWER_SERVER_KEYS, "payload")
        if not (fields or newer):
            raise FieldError(
                "payload", f"has none of the fields {', '.join(sorted(_SERVER_KEYS | _NEWER_SERVER_KEYS))}"
            )
        update = ServerUpdate()
        for name, low, high in (("lat", -90, 90), ("lon", -180, 180), ("radius_m", 0, MAX_AMOUNT)):
            if name in fields:
                setattr(update, name, number(fields[name], name, low, high))
        if update.radius_m and update.radius_m > limits.radius_m:
            cause = f"{update.radius_m:g} is over the limit of {limits.radius_m:g} (limits.radius_m)"
            raise FieldError("radius_m", cause, "over_limit")
        if "capacity" in fields:
            update.capacity = _capacity(fields["capacity"], resources)
        if "endpoint" in fields:
            endpoint = fields["endpoint"]
            update.endpoint = None if endpoint is None else text(endpoint, "endpoint", MAX_ENDPOINT)
        if "status" in fields:
            update.status = cast("Status", word(fields["status"], "status", STATUSES))
        if fields.get("seq") is not None:
            update.seq = counter(fields["seq"], "seq")
    except FieldError as error:  # a slip in another field must not keep users on a service that has failed
        return [error.refusal(), *[ServerUpdate(healthy=False)] * (newer.get("healthy") is False)]
    remarks: list[ServerUpdate | Refusal] = []
    for key, value in newer.items():
        try:
            setattr(update, key, _newer(key, value))
        except FieldError as error:  # an agent may have used the name for something else before it had a meaning
            remarks.append(Refusal(error.field, f"{error.cause}; {key} is ignored", code="ignored_field"))
    return [*remarks, update]


def _newer(key: str, value: object) -> object:
    if key == "labels":
        return decode_labels(value, key)
    if key in ("boot", "status_by"):
        return text(value, key, 256)
    if key in ("roster", "leaving", "healthy"):
        if not isinstance(value, bool):
            raise FieldError(key, f"must be true or false, not {shown(value)}")
        return value
    if value is None or isinstance(value, str):  # JSON encoders write NaN as null
        raise FieldError(key, f"must be a number, not {shown(value)}")
    return number(value, key, 0, 86_400 if key == "heartbeat_s" else MAX_AMOUNT)


def _capacity(value: object, resources: tuple[str, ...]) -> dict[str, int]:
    if not isinstance(value, dict):
        raise FieldError("capacity", f"must be an object, not {shown(value)}")
    names = {name.lower(): name for name in resources}
    capacity = {}
    for key, amount in value.items():
        name = names.get(key.strip().lower())
        if name is None:
            raise FieldError(f"capacity.{shown(key)[1:-1]}", f"is not one of the resources {', '.join(resources)}")
        capacity[name] = exact(number(amount, f"capacity.{name}", 0, MAX_AMOUNT))
    return capacity
