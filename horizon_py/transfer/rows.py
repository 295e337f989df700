"""A file's rows as documents. It is read twice: for the columns' types, then for the values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from horizon_py.errors import SetupError, quote
from horizon_py.query.values import TYPE, Doc, Json, Path
from horizon_py.transfer.columns import Column
from horizon_py.transfer.faults import Faults
from horizon_py.transfer.options import ReadOptions
from horizon_py.transfer.shapes import Declared
from horizon_py.transfer.source import Source

T = TypeVar("T")
Chunk: TypeAlias = list[tuple[int, Doc]]
"""Documents, not yet clean, with their lines."""

_CHUNK_ROWS = 2000
_CHUNK_SIZE = 2 * 1024 * 1024
_JSON_TYPES = {str: "text", bool: "boolean", int: "number", float: "number"}


class ColumnInfo(NamedTuple):
    name: str
    type: str
    declared: bool
    """Whether the shape or a flag gave the type, rather than the file."""


class Rows(ABC):
    """Run `survey` to its end, then read `chunks`. Both go in short steps, and add to `faults`."""

    def __init__(self, source: Source, options: ReadOptions, fields: dict[str, Declared]) -> None:
        self._source = source
        self._options = options
        self._declared = fields
        self.faults = Faults(source.name)

    @abstractmethod
    def survey(self) -> Iterator[int]:
        """Find the columns and their types. Gives the number of rows so far."""

    @abstractmethod
    def columns(self) -> list[ColumnInfo]: ...

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """A row with a fault is left out."""

    def untyped_fields(self) -> list[str]:
        """Those for which the file gives only a spelling: `7` may be text, and nothing `null`."""
        return []

    def _settle(self, columns: Iterable[Column], styles: set[str]) -> None:
        for column in columns:
            if fault := column.settle(styles, self._source.notes):
                self.faults.add(*fault)

    def _check_named(self, names: Sequence[str]) -> None:
        named = [*self._options.types, *filter(None, [self._options.id])]
        for name in named:
            if name not in names:
                known = ", ".join(quote(name, 40) for name in names[:30])
                raise SetupError(f"{self._source.name} has no column {quote(name)}, only {known}.")


def type_of(value: Json) -> str:
    """As `--type` names it. The value is not null."""
    if type(value) is dict and value.get(TYPE) in ("TIME", "BINARY"):
        return "date" if value[TYPE] == "TIME" else "binary"
    return _JSON_TYPES.get(type(value), "json")


def in_chunks(items: Iterator[T], size_of: Callable[[T], int]) -> Iterator[list[T]]:
    chunk: list[T] = []
    size = 0
    for item in items:
        chunk.append(item)
        size += size_of(item)
        if len(chunk) == _CHUNK_ROWS or size > _CHUNK_SIZE:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def put(doc: Doc, path: Path, value: Json) -> None:
    for name in path[:-1]:
        doc = doc.setdefault(name, {})
    doc[path[-1]] = value
