"""Order-preserving keys: comparing two keys as bytes compares the values as RethinkDB's indexes do.

The order is arrays, booleans, numbers, binary, times, strings. No key is a prefix of another, so
keys concatenate into compound keys, and none starts with 0xFF. The embedded store keeps these
bytes on disk: changing them changes its format.
"""

import base64
import struct
from collections.abc import Iterable

from horizon_py.query.indexes import Index, is_array_index
from horizon_py.query.values import TYPE, Doc, Json, Path, lookup

_DOUBLE = struct.Struct(">d")
_UNSIGNED = struct.Struct(">Q")
_SIGN = 1 << 63
_ALL_BITS = (1 << 64) - 1


def key_of(value: Json) -> bytes | None:
    """The key of a value, or None if no index can hold it (absent, null, an object)."""
    kind = type(value)
    if kind is str:
        raw: bytes = value.encode()
        return b"S" + _terminated(raw) if 0 in raw or 1 in raw else b"S%b\x00" % raw
    if kind is int or kind is float:
        return b"N" + _number(value)
    if kind is bool:
        return b"Bt" if value else b"Bf"
    if kind is list:
        items = compound_key(value)
        return None if items is None else b"A" + items + b"\x00"
    if kind is dict:
        if value.get(TYPE) == "TIME":
            return b"Q" + _number(value["epoch_time"])
        if value.get(TYPE) == "BINARY":
            return b"P" + _terminated(base64.b64decode(value["data"]))
    return None


def id_key(value: Json) -> bytes:
    """The key of a value that is known to be a valid id."""
    key = key_of(value)
    if key is None:
        raise ValueError("not a valid id")
    return key


def id_name(value: Json) -> str | bytes:
    """Equal for equal ids, but in no order. Most are strings, which need no key for that."""
    return value if type(value) is str else id_key(value)


def token_of(value: Json) -> bytes:
    """Bytes that are equal exactly where `values.same` holds: the key, for a value that has one."""
    key = key_of(value)
    if key is not None:
        return key
    if type(value) is list:
        return b"[" + b"".join(map(token_of, value)) + b"]"
    if type(value) is dict:
        return b"{" + b"".join(token_of(k) + token_of(value[k]) for k in sorted(value)) + b"}"
    return b"0" if value is None else b"?"


def compound_key(values: Iterable[Json]) -> bytes | None:
    """The keys of several values in a row, or None if one of them has no key."""
    keys = []
    for value in values:
        key = key_of(value)
        if key is None:
            return None
        keys.append(key)
    return b"".join(keys)


def fields_key(doc: Doc, fields: Iterable[Path]) -> bytes | None:
    """The document's key in an index on `fields`, or None if it is not in that index."""
    joined = b""
    for path in fields:
        key = key_of(lookup(doc, path))
        if key is None:
            return None
        joined += key
    return joined


def index_keys(doc: Doc, index: Index) -> set[bytes]:
    """The document's keys in an index: at most one, except in an array index."""
    if not is_array_index(index):
        key = fields_key(doc, index)
        return set() if key is None else {key}
    items, rest = lookup(doc, index[0][:-1]), fields_key(doc, index[1:])
    if type(items) is not list or rest is None:
        return set()
    return {key + rest for key in map(key_of, items) if key is not None}


def _terminated(raw: bytes) -> bytes:
    return raw.replace(b"\x01", b"\x01\x02").replace(b"\x00", b"\x01\x01") + b"\x00"


def _number(value: float) -> bytes:
    # Adding zero turns -0.0 into 0.0. IEEE bits sort as numbers once negatives are inverted.
    (bits,) = _UNSIGNED.unpack(_DOUBLE.pack(value + 0.0))
    return _UNSIGNED.pack(bits ^ _ALL_BITS if bits & _SIGN else bits | _SIGN)
