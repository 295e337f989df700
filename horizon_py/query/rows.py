"""Pages of rows that stay JSON until they are looked at, and a page's values of one field."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from operator import attrgetter
from typing import Any, overload

import msgspec

from horizon_py.query.values import ABSENT, Doc, Json, Path, lookup

_LONGEST_NAME = 128
"""Decoders are kept, and a client may name any field."""
_decode = msgspec.json.Decoder().decode
_value_of = attrgetter("value")


class EncodedRows(Sequence[Doc]):
    """Compact JSON, a row to a line. One field of all rows takes a fifth of decoding them."""

    def __init__(self, texts: list[bytes], rows: list[bytes]) -> None:
        self.texts = texts
        self.rows = rows

    @classmethod
    def of(cls, text: bytes) -> "EncodedRows":
        return cls([text], text.split(b"\n") if text else [])

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Doc]:
        return map(_decode, self.rows)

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
    encoded = [page for page in pages if isinstance(page, EncodedRows)]
    if encoded and len(encoded) == len(pages):
        texts = [text for page in encoded for text in page.texts]
        return EncodedRows(texts, list(chain.from_iterable(page.rows for page in encoded)))
    return [doc for page in pages for doc in page]


def column(rows: Sequence[Doc], path: Path) -> list[Json]:
    """Each row's value at `path`, or None where it has none."""
    name, rest = path[0], path[1:]
    if (
        isinstance(rows, EncodedRows)
        and len(name) <= _LONGEST_NAME
        and (decode := _field_decoder(name))
    ):
        values = list(map(_value_of, chain.from_iterable(map(decode, rows.texts))))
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
    return msgspec.json.Decoder(row).decode_lines
