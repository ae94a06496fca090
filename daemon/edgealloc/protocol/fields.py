"""JSON, and single fields of it, as gateways really send them. Every failure is a `FieldError`."""

import json
from typing import Any

import msgspec

from .messages import ErrorCode, Number, Refusal
from .topics import id_problem

Fields = dict[str, Any]
MAX_SEQ = 2**63 - 1
# Building millions of empty arrays would stall everyone for seconds. The densest valid message has 12 bytes for each.
_LARGE_BYTES, _BYTES_A_CONTAINER = 100_000, 11
_ALIASES = {"latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon"}
_decode = msgspec.json.Decoder().decode


class FieldError(ValueError):
    """A value that cannot be used, with its place and the reason."""

    def __init__(self, field: str, cause: str, code: ErrorCode = "bad_field") -> None:
        super().__init__(f"{field}: {cause}")
        self.field, self.cause, self.code = field, cause, code

    def refusal(self, path: str = "", user: str | None = None, number: Number | None = None) -> Refusal:
        return Refusal(path + self.field, self.cause, user, number, self.code)


def shown(value: object) -> str:
    """Return a short, printable form of something that was sent."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    text = json.dumps(value[:40] if isinstance(value, str) else value)
    return text if len(text) <= 40 else text[:37] + "..."


def parse(payload: bytes, limit: int) -> object:
    if len(payload) > limit:
        raise FieldError(
            "payload", f"{len(payload)} bytes is over the limit of {limit} (limits.payload_bytes)", "over_limit"
        )
    if len(payload) > _LARGE_BYTES and payload.count(b"[") + payload.count(b"{") > len(payload) // _BYTES_A_CONTAINER:
        raise FieldError("payload", "has far more arrays and objects than any message of its size", "bad_payload")
    try:
        return _decode(payload)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        pass
    # The lenient parser lets NaN and bad bytes through, so that the error can name their field and
    # the rest of an array can go on.
    try:
        return json.loads(payload.decode("utf-8-sig", "surrogateescape"))
    except RecursionError:
        raise FieldError("payload", "is nested too deeply", "bad_payload") from None
    except ValueError as error:
        try:
            payload.decode()
        except UnicodeDecodeError as bad:
            raise FieldError("payload", f"is not valid UTF-8 at byte {bad.start}", "bad_payload") from None
        raise FieldError("payload", f"is not valid JSON: {str(error)[:100]}", "bad_payload") from None


def fields_of(value: object, known: frozenset[str], name: str) -> Fields:
    """Return an object's known fields under their usual names."""
    if not isinstance(value, dict):
        code: ErrorCode = "bad_payload" if name == "payload" else "bad_field"
        raise FieldError(name, f"must be an object, not {shown(value)}", code)
    if known.issuperset(value):
        return value
    fields: Fields = {}
    for spelling, item in value.items():
        key = spelling.strip().lower()
        key = _ALIASES.get(key, key)
        if key in known:
            if key in fields and (isinstance(item, dict) or shown(item) != shown(fields[key])):
                raise FieldError(key, "is given twice, with different values")
            fields[key] = item
    return fields


def number(value: object, field: str, low: float, high: float) -> float:
    if type(value) is float and low <= value <= high:
        return value
    if value is None:
        raise FieldError(field, "is missing")
    try:
        if isinstance(value, bool) or not isinstance(value, int | float | str) or "_" in str(value):
            raise ValueError
        result = float(value)
    except (ValueError, OverflowError):
        raise FieldError(field, f"must be a number, not {shown(value)}") from None
    if not low <= result <= high:
        raise FieldError(field, f"must be between {low:g} and {high:g}, not {shown(value)}")
    return result


def counter(value: object, field: str) -> int:
    if (isinstance(value, str) and len(value) < 20 and value.strip().isdecimal()) or (
        isinstance(value, float) and value.is_integer()
    ):
        value = int(value)
    if type(value) is not int or not 1 <= value <= MAX_SEQ:
        raise FieldError(field, f"must be a whole number from 1, not {shown(value)}")
    return value


def text(value: object, field: str, longest: int) -> str:
    """Return text, or a whole number's digits."""
    if type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 2**53):
        value = str(int(value))
    if not isinstance(value, str):
        raise FieldError(field, "is missing" if value is None else f"must be text, not {shown(value)}")
    if len(value) > longest:
        raise FieldError(field, f"must be at most {longest} characters long, not {len(value)}")
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise FieldError(field, "is not valid UTF-8") from None
    return value


def identifier(value: object, field: str) -> str:
    name = value if type(value) is str else text(value, field, 128)
    if problem := id_problem(name):
        raise FieldError(field, problem)
    return name


def flag(value: object, field: str) -> bool:
    """Return true or false, which may be in quotes. A missing one is false."""
    if isinstance(value, str):
        value = {"true": True, "false": False}.get(value.strip().lower(), value)
    if value is not None and not isinstance(value, bool):
        raise FieldError(field, f"must be true or false, not {shown(value)}")
    return bool(value)


def word(value: object, field: str, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and (chosen := value.strip().lower()) in choices:
        return chosen
    wanted = f"one of {', '.join(choices)}"
    raise FieldError(field, f"is missing; give {wanted}" if value is None else f"must be {wanted}, not {shown(value)}")
