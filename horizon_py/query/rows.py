"""Pages of rows that stay JSON until they are looked at, and a page's values of one field."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, overload

import msgspec

from horizon_py.query.values import ABSENT, Doc, Json, Path, lookup

_decode = msgspec.json.Decoder().decode
_split = msgspec.json.Decoder(list[msgspec.Raw]).decode
_value_of = attrgetter("value")


class EncodedRows(Sequence[Doc]):
    """Skipping a row takes a sixth of the time that decoding it does."""

    def __init__(self, array: bytes, rows: list[msgspec.Raw] | None = None) -> None:
        self.array = array
        self.rows = _split(array) if rows is None else rows

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, place: int) -> Doc: ...

    @overload
    def __getitem__(self, place: slice) -> list[Doc]: ...

    def __getitem__(self, place: int | slice) -> Json:
        if isinstance(place, slice):
            return list(map(_decode, self.rows[place]))
        return _decode(self.rows[place])


def joined(pages: Sequence[Sequence[Doc]]) -> Sequence[Doc]:
    """The rows of several pages, none of them empty, as one."""
    if len(pages) == 1:
        return pages[0]
    encoded = [page for page in pages if isinstance(page, EncodedRows)]
    if encoded and len(encoded) == len(pages):
        array = b"[%b]" % b",".join([memoryview(page.array)[1:-1] for page in encoded])
        return EncodedRows(array, [row for page in encoded for row in page.rows])
    return [doc for page in pages for doc in page]


def column(rows: Sequence[Doc], path: Path) -> list[Json]:
    """Each row's value at `path`, or None where it has none."""
    name, rest = path[0], path[1:]
    if isinstance(rows, EncodedRows) and (decode := _field_decoder(name)):
        values = list(map(_value_of, decode(rows.array)))
    else:
        values = [doc.get(name) for doc in rows]
    if rest:
        values = [None if (inner := lookup(v, rest)) is ABSENT else inner for v in values]
    return values


@lru_cache(maxsize=256)
def _field_decoder(name: str) -> Callable[[bytes], list[Any]] | None:
    """None for a name that JSON must escape, which msgspec does not take."""
    try:
        row = msgspec.defstruct("row", [("value", Any, None)], rename={"value": name}, gc=False)
    except ValueError:
        return None
    return msgspec.json.Decoder(list[row]).decode  # type: ignore[valid-type]
