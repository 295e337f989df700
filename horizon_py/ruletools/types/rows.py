"""The type of a collection's rows, from its shape."""

from collections.abc import Collection

from horizon_py.query.values import TYPE, VERSION, Path
from horizon_py.rules.model.patterns import (
    ArrayOf,
    Either,
    Fields,
    Items,
    Literal,
    Optional,
    Pattern,
    Typed,
    options_of,
)
from horizon_py.ruletools.types.typescript import (
    ANY,
    BYTES,
    Member,
    array,
    literal,
    object_type,
    union,
)
from horizon_py.store.base import USERS

_KINDS = {"integer": "number", "date": "Date", "binary": BYTES}
_PSEUDOTYPES = {"TIME": "Date", "BINARY": BYTES}


def row_type(collection: str, shape: Pattern | None, presets: Collection[Path]) -> str:
    """An id is a string, as those that the server makes are, unless the shape says otherwise."""
    if shape is None and collection == USERS:
        return object_type([Member("id", "string"), Member("groups", "string[]")], ANY)
    inner = {path for path in presets if len(path) > 1}
    rows = []
    for option in options_of(shape) if shape else [None]:
        if not isinstance(option, Fields):
            rows.append(object_type([Member("id", ANY)], ANY))
            continue
        ids = options_of(option.fields["id"]) if "id" in option.fields else [Typed("string")]
        others = [m for m in _members(option, inner) if m.name not in ("id", VERSION)]
        members = [Member("id", union(_type(each, ()) for each in ids)), *others]
        rows.append(object_type(members, ANY if option.open else None))
    return union(rows)


def _members(shape: Fields, presets: Collection[Path]) -> list[Member]:
    """A preset inside an object is optional, so that a writer can leave it out."""
    return [
        Member(
            name,
            _type(pattern, [path[1:] for path in presets if path[:1] == (name,)]),
            isinstance(pattern, Optional) or (name,) in presets,
        )
        for name, pattern in shape.fields.items()
    ]


def _type(pattern: Pattern, presets: Collection[Path]) -> str:
    match pattern:
        case Typed(kind):
            return _KINDS.get(kind, kind)
        case Literal(dict() as value):
            return _PSEUDOTYPES.get(value.get(TYPE, ""), ANY)
        case Literal(value):
            return literal(value)
        case Optional(inner):
            return union([_type(inner, presets), "null"])
        case Either(choices):
            return union(_type(choice, presets) for choice in choices)
        case Items(items):
            return f"[{', '.join(_type(item, ()) for item in items)}]"
        case ArrayOf(item):
            return array(_type(item, ()))
        case Fields(_, is_open):
            return object_type(_members(pattern, presets), ANY if is_open else None)
    return ANY
