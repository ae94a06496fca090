"""The daemon's errors, as a client reads them."""

from typing import NamedTuple

import msgspec


class Error(NamedTuple):
    """What the daemon has refused."""

    code: str
    text: str
    boot: object = None  # of the run that is meant, if the daemon says so


def read_error(payload: bytes) -> Error:
    """Raise `ValueError`, `KeyError` or `TypeError` for what is not an error."""
    error = msgspec.json.decode(payload)
    text = str(error["error"])
    return Error(str(error.get("code") or _old_code(error.get("field"), text)), text, error.get("boot"))


def _old_code(field: object, text: str) -> str:
    """Daemons up to release 064c479 send no code. Their words can no longer change."""
    if text.startswith("type: must be one of"):
        return "no_beats" if text.endswith('"beat"') else "no_parts" if text.endswith('"snapshot_part"') else ""
    if field == "status" and "say online" in text:
        return "not_online"
    return {"seq": "stale_seq", "boot": "stale_boot"}.get(str(field), "")
