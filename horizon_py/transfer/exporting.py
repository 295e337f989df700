"""One collection as CSV, TSV, a JSON array or JSON lines, in pieces of bounded size."""

import re
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from dataclasses import dataclass

import msgspec

from horizon_py.errors import SetupError, quote
from horizon_py.query.values import VERSION, Doc, Json
from horizon_py.rules.model.patterns import Pattern
from horizon_py.store.base import Snapshot, Store
from horizon_py.transfer import cells
from horizon_py.transfer.shapes import declared_fields

_MOST_COLUMNS = 16_384  # A spreadsheet's.
_PAGE_ROWS = 256
# Any delimiter is quoted, since a spreadsheet splits at the one of its own language.
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]').search
_encode = msgspec.json.Encoder().encode


@dataclass(slots=True)
class _Column:
    """What a column holds, which decides where its text needs an apostrophe."""

    is_id: bool = False
    is_text: bool = False
    """An import will see that it is text without being told."""
    has_others: bool = False
    """Some values are not text, or could pass for such even beside plain text."""

    def see(self, value: Json) -> None:
        if type(value) is not str:
            self.has_others = self.has_others or value is not None
        elif not self.is_text:
            self.is_text = cells.is_plain_text(value)
        if self.is_id and type(value) is str and cells.is_nested(value):
            self.has_others = True  # An import takes a bare `[1]` among ids for an array.

    def cell(self, value: Json) -> str:
        if type(value) is not str:
            # An import takes an id for a number only in this spelling: `1e21` may be a code.
            return repr(value) if self.is_id and type(value) is float else cells.text_of(value)
        among_text = self.is_text and not self.has_others
        cell = cells.marked(value, among_text=among_text, among_others=self.has_others)
        return cells.marked_id(cell) if self.is_id else cell


class Export:
    """One collection, as it is in a snapshot of the store."""

    def __init__(
        self,
        store: Store,
        collection: str,
        shape: Pattern | None = None,
        progress: Callable[[str], None] = lambda _text: None,
    ) -> None:
        self._store = store
        self._collection = collection
        self._declared = {
            d.path[0]: d.type for d in declared_fields(shape).values() if not d.path[1:]
        }
        self._progress = progress
        self.count = 0

    async def pieces(self, format: str) -> AsyncGenerator[bytes, None]:
        """`format` is one of `options.FORMATS`."""
        async with self._store.snapshot() as snapshot:
            if format in ("csv", "tsv"):
                pieces = self._table(snapshot, "," if format == "csv" else "\t")
            else:
                pieces = self._array(snapshot) if format == "json" else self._lines(snapshot)
            async with aclosing(pieces):
                async for piece in pieces:
                    yield piece

    async def _pages(self, snapshot: Snapshot, doing: str) -> AsyncGenerator[list[Doc], None]:
        """In the order of ids. Versions are left out: they belong to this store."""
        self.count = 0
        async with aclosing(snapshot.documents(self._collection)) as pages:
            async for page in pages:
                for start in range(0, len(page), _PAGE_ROWS):
                    docs = [{"id": doc["id"]} | doc for doc in page[start : start + _PAGE_ROWS]]
                    for doc in docs:
                        doc.pop(VERSION, None)
                    yield docs
                self.count += len(page)
                self._progress(f"{doing}: {self.count} rows")

    async def _lines(self, snapshot: Snapshot) -> AsyncGenerator[bytes, None]:
        async with aclosing(self._pages(snapshot, "exporting")) as pages:
            async for page in pages:
                yield b"\n".join(map(_encode, page)) + b"\n"

    async def _array(self, snapshot: Snapshot) -> AsyncGenerator[bytes, None]:
        before = b"[\n"
        async with aclosing(self._pages(snapshot, "exporting")) as pages:
            async for page in pages:
                yield before + b",\n".join(map(_encode, page))
                before = b",\n"
        yield b"\n]\n" if self.count else b"[]\n"

    async def _table(self, snapshot: Snapshot, delimiter: str) -> AsyncGenerator[bytes, None]:
        columns = await self._columns(snapshot)

        def lines(rows: Iterable[Iterable[str]]) -> bytes:
            return "".join(delimiter.join(map(_quoted, row)) + "\r\n" for row in rows).encode()

        # Without the mark, Excel takes the file for a legacy code page.
        yield "\ufeff".encode() + lines([[cells.marked(n, among_text=False) for n in columns]])
        async with aclosing(self._pages(snapshot, "exporting")) as pages:
            async for page in pages:
                if late := next(
                    (name for doc in page for name in doc if name not in columns), None
                ):
                    raise SetupError(
                        f"A row gained the new field {quote(late)} meanwhile. Export again."
                    )
                yield lines(
                    [column.cell(doc.get(n)) for n, column in columns.items()] for doc in page
                )

    async def _columns(self, snapshot: Snapshot) -> dict[str, _Column]:
        """Every field, the id first."""
        columns = {"id": _Column()}
        columns |= {name: _Column(is_text=kind == "text") for name, kind in self._declared.items()}
        columns["id"].is_id = True
        async with aclosing(self._pages(snapshot, "finding the columns")) as pages:
            async for page in pages:
                for doc in page:
                    for name, value in doc.items():
                        if name not in columns:
                            columns[name] = _Column()
                        columns[name].see(value)
                if len(columns) > _MOST_COLUMNS:
                    raise SetupError("These rows have too many fields for a table. Export JSON.")
        return columns


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES(cell) else cell
