"""The tests of `filter`, the link of `include` and the operators of writes, all as plain data."""

import re
from collections.abc import Iterable
from typing import Any

from horizon_py.query.values import Doc


def _call(name: str, *arguments: Any) -> Doc:
    return {f"$hz_{name}$": list(arguments)}


def and_(*conditions: Any) -> Doc:
    """All of these hold."""
    return _call("and", *conditions)


def or_(*conditions: Any) -> Doc:
    """At least one of these holds."""
    return _call("or", *conditions)


def not_(condition: Any) -> Doc:
    """This does not hold."""
    return _call("not", condition)


def any_(*values: Any) -> Doc:
    """The field has one of these values or, given none, any value."""
    return _call("any", *values)


def ne(value: Any) -> Doc:
    """The field is not this."""
    return _call("ne", value)


def gt(value: Any) -> Doc:
    """The field is greater than this."""
    return _call("gt", value)


def gte(value: Any) -> Doc:
    """The field is this or greater."""
    return _call("gte", value)


def lt(value: Any) -> Doc:
    """The field is less than this."""
    return _call("lt", value)


def lte(value: Any) -> Doc:
    """The field is this or less."""
    return _call("lte", value)


def one_of(values: Iterable[Any]) -> Doc:
    """The field is one of these. They may also be `outer` or `field` of an array."""
    if isinstance(values, str | bytes):
        raise TypeError("one_of takes a list of values")
    return _call("oneOf", values if isinstance(values, dict) else list(values))


def contains(item: Any) -> Doc:
    """The field is an array with this item."""
    return _call("contains", item)


def like(pattern: str) -> Doc:
    """The field fits the pattern, in which `%` is any text and `_` is one character."""
    return _call("like", pattern)


def ilike(pattern: str) -> Doc:
    """As `like`, whatever the case."""
    return _call("ilike", pattern)


def escape_like(text: str) -> str:
    """A user's text as a part of a pattern for `like` or `ilike` that matches only itself."""
    return re.sub(r"[\\%_]", r"\\\g<0>", text)


def matches(pattern: str) -> Doc:
    """The field fits the regular expression."""
    return _call("matches", pattern)


def missing() -> Doc:
    """The field is absent or null."""
    return _call("missing")


def field(path: str) -> Doc:
    """In a filter, the value of another field of the same row."""
    return _call("field", path)


def outer(path: str) -> Doc:
    """In an included query, the value of a field of the row that includes it."""
    return _call("outer", path)


def now(seconds: float | None = None) -> Doc:
    """The server's time, plus so many seconds, in a write or a filter."""
    return {"$hz_now$": True if seconds is None else [seconds]}


def push(*items: Any) -> Doc:
    """In `update` or `upsert`, append these to the array."""
    return _call("push", *items)


def pull(*items: Any) -> Doc:
    """In `update` or `upsert`, take these out of the array."""
    return _call("pull", *items)


def add(amount: float) -> Doc:
    """In `update` or `upsert`, add this to the number."""
    return {"$hz_add$": amount}


def unset() -> Doc:
    """In `update` or `upsert`, remove the field."""
    return {"$hz_unset$": True}
