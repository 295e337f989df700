"""Python's values to and from their form on the wire. Both ways make a copy."""

import base64
import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import msgspec

from horizon_py.query.values import TYPE, VERSION, Doc, Json

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MINUTE = timedelta(minutes=1)
_BINARY = (bytes, bytearray, memoryview)


def to_wire(value: Any) -> Json:
    """Raises `TypeError` or `ValueError` for what JSON would lose or change."""
    kind = type(value)
    if kind is str or kind is int or kind is bool or value is None:
        return value
    if isinstance(value, Mapping):
        return {_field_name(name): to_wire(field) for name, field in value.items()}
    if isinstance(value, list | tuple):
        return [to_wire(item) for item in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"{value} cannot be sent: a number must be finite")
        return float(value)
    if isinstance(value, datetime):
        return _time(value)
    if isinstance(value, _BINARY):
        return {TYPE: "BINARY", "data": base64.b64encode(value).decode()}
    return to_wire(msgspec.to_builtins(value, builtin_types=(datetime, *_BINARY), enc_hook=_other))


def from_wire(value: Json, versions: bool = False) -> Any:
    """Without `versions`, documents lose theirs, as in the browser."""
    if type(value) is list:
        return [from_wire(item, versions) for item in value]
    if type(value) is not dict:
        return value
    kind = value.get(TYPE)
    if kind == "TIME":
        return _datetime(value)
    if kind == "BINARY":
        return base64.b64decode(value["data"])
    return {
        name: from_wire(v, versions) for name, v in value.items() if versions or name != VERSION
    }


def _field_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"A field's name must be a string, and {name!r} is not")
    return str.__str__(name)


def _other(value: object) -> object:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(value)
    raise TypeError(f"A value of type {type(value).__name__} cannot be sent")


def _time(moment: datetime) -> Doc:
    offset = moment.utcoffset()
    if offset is None:
        raise ValueError(f"The datetime {moment} has no time zone. Use datetime.now(UTC).")
    hours, minutes = divmod(abs(whole := int(offset / _MINUTE)), 60)
    zone = f"{'-' if whole < 0 else '+'}{hours:02}:{minutes:02}"
    return {TYPE: "TIME", "epoch_time": round(moment.timestamp(), 3), "timezone": zone}


def _datetime(time: Doc) -> datetime | Doc:
    """A time that `datetime` cannot hold stays as it is, so one such row fails no read."""
    zone = time.get("timezone", "Z")
    try:
        offset = timedelta(hours=int(zone[1:3] or 0), minutes=int(zone[4:6] or 0))
        moment = _EPOCH + timedelta(milliseconds=round(time["epoch_time"] * 1000))
        return moment.astimezone(timezone(-offset if zone[0] == "-" else offset))
    except (OverflowError, ValueError):
        return dict(time)
