"""The objects in which other databases' exports wrap values that JSON has no type for.

These are MongoDB's Extended JSON, in its relaxed, canonical and legacy forms, and the timestamps of
Firestore's SDKs. A wrapper with no counterpart here, such as a regular expression, stays an object.
"""

from horizon_py.query.values import ABSENT, TYPE, Doc, Json, time_value
from horizon_py.transfer import cells

_DEEPEST = 100
"""Deeper than any row may be, so what is left there is refused later."""
_LATEST_SECONDS = 2**63 // 1000


def unwrapped(value: Json, levels: int = _DEEPEST) -> Json:
    """The value with each wrapper in it replaced: `[{"$oid": "5f1"}]` becomes `["5f1"]`."""
    if levels and type(value) is list:
        return [unwrapped(item, levels - 1) for item in value]
    if not levels or type(value) is not dict:
        return value
    if len(value) <= 2 and (plain := _inside(value)) is not ABSENT:
        return plain
    return {name: unwrapped(inner, levels - 1) for name, inner in value.items()}


def _inside(wrapper: Doc) -> Json:
    match wrapper:
        case {"_seconds": int(seconds), "_nanoseconds": int(nanoseconds)} if 0 <= nanoseconds < 1e9:
            return _date(seconds * 1000 + nanoseconds // 1_000_000)
        case {"$binary": str(data), "$type": str()}:
            return {TYPE: "BINARY", "data": data}
        case _ if len(wrapper) != 1:
            return ABSENT
        case {"$oid": str(text)} | {"$uuid": str(text)}:
            return text
        case {"$numberInt": str(text)} | {"$numberLong": str(text)}:
            # One past 2^53 is then treated as if it had been written bare.
            return _integer(text)
        case {"$numberDouble": str(text)}:
            return cells.number(text, "point")
        case {"$numberDecimal": str(text)}:
            # Text, since a decimal is chosen where a float would round. `--type` makes it a number.
            return text
        case {"$date": str(text)}:
            return cells.date(text, "dmy") if text[:4].isdigit() else ABSENT
        case {"$date": int(milliseconds)}:
            return _date(milliseconds)
        case {"$date": {"$numberLong": str(text)}}:
            return _date(_integer(text))
        case {"$binary": {"base64": str(data)}}:
            return {TYPE: "BINARY", "data": data}
    return ABSENT


def _integer(text: str) -> Json:
    return value if type(value := cells.any_json(text)) is int else ABSENT


def _date(milliseconds: Json) -> Json:
    is_valid = type(milliseconds) is int and abs(milliseconds) // 1000 <= _LATEST_SECONDS
    return time_value(milliseconds / 1000) if is_valid else ABSENT
