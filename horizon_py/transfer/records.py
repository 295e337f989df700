"""Streams the rows of a JSON file, with the line on which each starts.

They are the items of an array, JSON lines, or the members of one object that has ids for keys.
"""

import json
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from horizon_py.errors import quote
from horizon_py.query.values import Doc, Json, is_object
from horizon_py.transfer.faults import BadFile
from horizon_py.transfer.source import MAX_ROW_CHARACTERS, Source

_CHUNK = 256 * 1024
_LONGEST_TOKEN = 16
"""A chunk that ends inside a word, a number or an escape fails this close to its end."""
_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_LIKE_AN_ID = re.compile(r"^-|[0-9]")
_MEMBERS_COMPARED = 50
_decode = json.JSONDecoder().raw_decode


class Record(NamedTuple):
    line: int
    doc: Doc
    size: int
    """Characters in the file."""
    key: str | None = None
    """Its key, if the file is one object of rows."""


def records(source: Source) -> Iterator[Record]:
    if source.is_empty:
        return
    with source.text() as text:
        reader = _Reader(source, text)
        if not reader.peek():
            raise source.fault(1, "the file is empty")
        if reader.take("["):
            while not reader.take("]"):
                yield reader.value()
                if not reader.take(",") and reader.peek() != "]":
                    raise reader.unexpected("a comma or ]")
            if reader.peek():
                raise reader.unexpected("nothing after the array")
        while reader.peek():
            yield reader.value()
            reader.take(",")


def keyed_records(source: Source) -> Iterator[Record]:
    """The rows of `{"-Na1": {...}, "-Na2": {...}}`, which is how Firebase exports a list."""
    with source.text() as text:
        reader = _Reader(source, text)
        if not reader.take("{"):
            raise reader.unexpected("an object")
        while not reader.take("}"):
            key = reader.key()
            yield reader.value()._replace(key=key)
            if not reader.take(",") and reader.peek() != "}":
                raise reader.unexpected("a comma or }")
        if reader.peek():
            raise reader.unexpected("nothing after the object")


def is_keyed(source: Source, id_field: str) -> bool:
    """Whether the file is one object of rows, and not one row whose fields are all objects.

    It is if the keys look like ids, or if the members have a field in common.
    """
    first: dict[str, Doc] = {}
    try:
        for record in keyed_records(source):
            if record.key in ("id", "_id", id_field) or not is_object(record.doc):
                return False
            if len(first) < _MEMBERS_COMPARED:
                first[record.key or ""] = {name: _outline(v) for name, v in record.doc.items()}
    except BadFile:
        if len(first) == _MEMBERS_COMPARED and _has_ids(first):
            raise
        return False
    if _has_ids(first):
        return True
    one_row = "or pass --format jsonl to import the object as one row"
    for key, doc in first.items():
        if _has_ids(doc) and all(map(is_object, doc.values())):
            cause = f"this is one object with rows inside {quote(key)}; save that part alone"
            raise source.fault(1, f"{cause}, {one_row}")
    if len(first) < 2:
        return False
    shared = set.intersection(*map(set, first.values()))
    if shared and all(map(str.isdigit, shared)):
        cause = 'this holds columns, not rows; save it from pandas with orient="records"'
        raise source.fault(1, f"{cause}, {one_row}")
    return bool(shared)


def _outline(value: Json) -> Json:
    """Only whether it is an object, so that large rows are not kept."""
    return {} if is_object(value) else None


def _has_ids(members: Doc) -> bool:
    return bool(members) and all(map(_LIKE_AN_ID.search, members))


class _Reader:
    """A window on the text, which is as large as the value that is being read."""

    def __init__(self, source: Source, text: IO[str]) -> None:
        self._source = source
        self._text = text
        self._window = ""
        self._at = 0
        self._line = 1

    def peek(self) -> str:
        """The next character that is not white space. Empty at the end."""
        while True:
            self._move_to(_SPACE.match(self._window, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._window) or not self._widen():
                return self._window[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def key(self) -> str:
        """A member's name, with the colon after it."""
        if self.peek() != '"':
            raise self.unexpected("a key in quotes")
        _, key, _ = self._decoded()
        if not self.take(":"):
            raise self.unexpected("a colon")
        return str(key)

    def value(self) -> Record:
        if self.peek() != "{":
            raise self.unexpected('an object, as in {"id": 1}')
        return Record(*self._decoded())

    def _decoded(self) -> tuple[int, Json, int]:
        """The next value, between its line and its size."""
        line = self._line
        while True:
            try:
                value, end = _decode(self._window, self._at)
            except json.JSONDecodeError as error:
                at_edge = error.pos > len(self._window) - _LONGEST_TOKEN
                if len(self._window) - self._at > MAX_ROW_CHARACTERS:
                    raise self._source.fault(line, "this row is larger than 16 MiB") from None
                if (at_edge or self._window[error.pos] == '"') and self._widen():
                    continue
                self._move_to(error.pos)
                cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
                raise self._source.fault(
                    self._line, f"this is not valid JSON: {cause}, {self._here()}"
                ) from None
            except (RecursionError, ValueError):
                raise self._source.fault(line, "a value is too deep or too long") from None
            size = end - self._at
            self._move_to(end)
            return line, value, size

    def unexpected(self, wanted: str) -> Exception:
        return self._source.fault(self._line, f"expected {wanted}, {self._here()}")

    def _here(self) -> str:
        text = self._window[self._at : self._at + 30].partition("\n")[0]
        if text.startswith(("//", "/*", "#", "```")):
            return f"at {quote(text)}; JSON has no comments or code fences, so remove it"
        if self._at >= len(self._window):
            return "but the file ends; it may have been cut short"
        return f"at {quote(text)}" if text else "at the end of the line"

    def _move_to(self, at: int) -> None:
        self._line += self._window.count("\n", self._at, at)
        self._at = at

    def _widen(self) -> bool:
        more = self._text.read(max(_CHUNK, len(self._window) - self._at))
        if more:
            self._window, self._at = self._window[self._at :] + more, 0
        return bool(more)
