"""Sets of fields, and the part of a document that one lets through.

A path leads through arrays as well: `items.price` is the price of each item.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Final, NamedTuple

from horizon_py.query.values import ABSENT, VERSION, Doc, Json, Path, is_object


class Mask(NamedTuple):
    rest: bool
    """Whether the fields that are not listed are in the set."""
    listed: tuple[tuple[str, "Mask"], ...] = ()
    """The fields that differ from the rest, by name."""

    def child(self, name: str) -> "Mask":
        for listed, mask in self.listed:
            if listed == name:
                return mask
        return ALL if self.rest else NONE

    def at(self, path: Path) -> "Mask":
        mask = self
        for name in path:
            mask = mask.child(name)
        return mask

    def holds(self, path: Path) -> bool:
        """Whether the field is in the set with all that it contains."""
        return self.at(path) == ALL

    def touches(self, path: Path) -> bool:
        """Whether the field, or something that it contains, is in the set."""
        return self.at(path) != NONE

    def show(self, doc: Doc) -> Doc:
        """The document as sent. A partial one has no version, which would betray other changes."""
        if self.rest and not self.listed:
            return doc
        shown = _show(self, doc, {})
        shown = {"id": doc["id"]} if shown is ABSENT else {"id": doc["id"], **shown}
        shown.pop(VERSION, None)
        return shown


ALL: Final = Mask(True)
NONE: Final = Mask(False)


def only(paths: Iterable[Path]) -> Mask:
    rests: dict[str, list[Path]] = {}
    for path in paths:
        if not path:
            return ALL
        rests.setdefault(path[0], []).append(path[1:])
    return Mask(False, tuple((name, only(rests[name])) for name in sorted(rests)))


def complement(mask: Mask) -> Mask:
    return Mask(not mask.rest, tuple((name, complement(inner)) for name, inner in mask.listed))


def union(a: Mask, b: Mask) -> Mask:
    return a if b is NONE else b if a is NONE else _combine(a, b, True)


def intersection(a: Mask, b: Mask) -> Mask:
    return a if b is ALL else b if a is ALL else _combine(a, b, False)


@lru_cache(maxsize=1024)
def _combine(a: Mask, b: Mask, either: bool) -> Mask:
    rest = (a.rest or b.rest) if either else (a.rest and b.rest)
    of_a, of_b = dict(a.listed), dict(b.listed)
    combined = (
        (name, _combine(of_a.get(name, Mask(a.rest)), of_b.get(name, Mask(b.rest)), either))
        for name in sorted(of_a | of_b)
    )
    return Mask(rest, tuple(entry for entry in combined if entry[1] != Mask(rest)))


def _show(mask: Mask, value: Json, tables: dict[int, dict[str, Mask]]) -> Json:
    """`tables` has the `listed` fields of each mask by name, made once for a whole array."""
    shown: Json
    if mask.listed and type(value) is list:
        shown = [inner for item in value if (inner := _show(mask, item, tables)) is not ABSENT]
    elif mask.listed and is_object(value):
        if (listed := tables.get(id(mask))) is None:
            listed = tables[id(mask)] = dict(mask.listed)
        shown = {}
        for name, item in value.items():
            if name in listed:
                if (inner := _show(listed[name], item, tables)) is not ABSENT:
                    shown[name] = inner
            elif mask.rest:
                shown[name] = item
    else:
        return value if mask.rest else ABSENT
    return shown if shown or mask.rest else ABSENT
