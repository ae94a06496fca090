"""Which of its devices' fixes move a user.

A user follows one device, the first in its record, until that one falls silent or loses its link.
"""

from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import Where
from edgealloc.protocol.messages import Fix
from edgealloc.store.records import DeviceRecord, SharedRecord

Position = tuple[float, float]
_MOST_DEVICES = 8
_YEAR_S = 365 * 86_400
_BACKLOG_S = 60.0  # a device that uploads its old fixes has caught up within this time


def position_after(record: SharedRecord, where: Where | None, spot: Position, fix: Fix, now: float) -> Where | None:
    """Take a fix, and return where the user is now; None if the fix says nothing of that."""
    devices = record.devices = record.devices or {}
    name = fix.device or next(iter(devices), "")  # a fix that names no device is the followed one's
    if name not in devices:
        if len(devices) == 1:  # gateways have held back its fixes while it stood still
            next(iter(devices.values())).heard_at = now
        if len(devices) >= _MOST_DEVICES:
            del devices[next(reversed(devices))]
        devices[name] = DeviceRecord(spot)
    device = devices[name]
    device.heard_at = now
    if _is_old(device, fix.time, now, record.idle_s):
        return None
    device.position, device.accuracy_m, device.behind = spot, fix.accuracy_m, None
    device.time = device.time if fix.time is None else fix.time
    _drop_silent(devices, now - record.idle_s)
    if next(iter(devices)) != name:
        return None
    is_vaguer = fix.accuracy_m > 2 * record.accuracy_m
    if is_vaguer and isinstance(where, tuple) and distance_m(point(*where), point(*spot)) <= fix.accuracy_m:
        return where
    record.accuracy_m = fix.accuracy_m
    return spot


def _is_old(device: DeviceRecord, time: float | None, now: float, idle_s: float) -> bool:
    """A late fix is old. But when only such ones come, each later than the last, the device's clock has gone back."""
    if time is None or device.time is None or time >= device.time:
        return False
    since, previous = device.behind or (now, time)
    device.behind = since, time
    return not (time > previous and (device.time - time > _YEAR_S or now - since >= min(_BACKLOG_S, idle_s / 2)))


def _drop_silent(devices: dict[str, DeviceRecord], since: float) -> None:
    for name in [name for name, device in devices.items() if device.heard_at < since]:
        del devices[name]


def successor(record: SharedRecord, lost: str, now: float) -> DeviceRecord | None:
    """Forget the device that the user follows, and return the one that it follows now."""
    devices = record.devices or {}
    del devices[lost]
    _drop_silent(devices, now - record.idle_s)
    return next(iter(devices.values()), None)


def last_fix(record: SharedRecord) -> Fix | None:
    """Return None if each fix counts, however close: as a sign of life of one device among several, or of its clock."""
    if not record.devices or len(record.devices) > 1:
        return None
    ((name, device),) = record.devices.items()
    return None if device.behind else Fix(device.time, record.accuracy_m, name)
