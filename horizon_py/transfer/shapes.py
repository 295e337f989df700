"""What a collection's `shape` says about the columns of a file."""

from collections.abc import Iterator
from typing import NamedTuple

from horizon_py.query.values import ABSENT, Json, Path
from horizon_py.rules.model.patterns import (
    ArrayOf,
    Either,
    Fields,
    Items,
    Literal,
    Optional,
    Pattern,
    Typed,
)
from horizon_py.rules.model.principal import Principal

_TYPES = {"string": "text", "integer": "number"}
_LITERALS = {str: "text", bool: "boolean", int: "number", float: "number", dict: "date"}


class Declared(NamedTuple):
    path: Path
    type: str | None = None
    """None where the shape allows several."""
    blank: Json = ABSENT
    """What an empty cell stands for."""
    cell_by_cell: bool = False
    """The shape allows several types but not any text, as `any(number(), 'none')` does."""
    stored: str | None = None
    """Where the shape names no type, the one that the stored rows have."""


def declared_fields(shape: Pattern | None) -> dict[str, Declared]:
    """Each field that the shape names, at any depth, by its dotted path."""
    found: dict[Path, list[Pattern]] = {}
    for path, pattern in _fields(shape, ()):
        found.setdefault(path, []).append(pattern)
    declared = {}
    for path, patterns in found.items():
        types = {kind for pattern in patterns for kind in _types(pattern)}
        kind = next(iter(types)) if len(types) == 1 else None
        cell_by_cell = len(types) > 1 and None not in types and not any(map(_is_text, patterns))
        blank = ABSENT
        if len(path) == 1 and isinstance(shape, Fields) and not isinstance(patterns[0], Optional):
            allowed = (v for v in (None, "") if not patterns[0].difference(v, Principal(None)))
            blank = next(allowed, ABSENT)
        blank = ABSENT if path == ("id",) else blank
        declared[".".join(path)] = Declared(path, kind, blank, cell_by_cell)
    return declared


def _is_text(pattern: Pattern) -> bool:
    return any(isinstance(one, Typed) and one.kind == "string" for one in _options(pattern))


def _options(pattern: Pattern | None) -> Iterator[Pattern]:
    if isinstance(pattern, Either):
        for option in pattern.options:
            yield from _options(option)
    elif isinstance(pattern, Optional):
        yield from _options(pattern.inner)
    elif pattern is not None:
        yield pattern


def _fields(pattern: Pattern | None, above: Path) -> Iterator[tuple[Path, Pattern]]:
    for option in _options(pattern):
        if isinstance(option, Fields):
            for name, inner in option.fields.items():
                yield (*above, name), inner
                yield from _fields(inner, (*above, name))


def _types(pattern: Pattern) -> Iterator[str | None]:
    for option in _options(pattern):
        if isinstance(option, Typed):
            yield _TYPES.get(option.kind, option.kind)
        elif isinstance(option, Fields | Items | ArrayOf):
            yield "json"
        elif not isinstance(option, Literal):
            yield None
        elif option.value is not None:
            yield _LITERALS.get(type(option.value))
