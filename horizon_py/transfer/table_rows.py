"""The rows of a CSV or TSV file as documents."""

import re
from collections.abc import Iterator, Sequence

from horizon_py.errors import quote
from horizon_py.query.values import ABSENT, ID, VERSION, Doc
from horizon_py.transfer.columns import MIXED, Column
from horizon_py.transfer.faults import Faults
from horizon_py.transfer.options import ReadOptions
from horizon_py.transfer.rows import Chunk, ColumnInfo, Rows, in_chunks, put
from horizon_py.transfer.shapes import Declared
from horizon_py.transfer.source import Source
from horizon_py.transfer.tables import Row, Table


class TableRows(Rows):
    def __init__(self, source: Source, options: ReadOptions, fields: dict[str, Declared]) -> None:
        super().__init__(source, options, fields)
        self._table = Table(source, options)
        self._columns: dict[int, Column] = {}
        header = self._table.header
        self._is_export = source.export_delimiter is not None
        names = [str(name) or f"column{at + 1}" for at, name in enumerate(header.cells)]
        if "" in fields and "" in header.cells:
            names[header.cells.index("")] = ""  # The stored rows have a field with no name.
        self._check_named(names)
        for at, name in enumerate(names):
            declared = self._field_for(name, names)
            declared = declared._replace(type=options.types.get(name, declared.type))
            if declared.type == "skip" or name == VERSION:
                continue
            for other in self._columns.values():
                if all(a == b for a, b in zip(other.path, declared.path, strict=False)):
                    raise source.fault(
                        header.line,
                        f"the columns {quote(other.name)} and {quote(name)} are the same field; "
                        "rename one",
                    )
            self._columns[at] = Column(name, declared, options, is_export=self._is_export)

    def survey(self) -> Iterator[int]:
        count, first_line, is_exported_row = 0, None, False
        for lines, texts in self._by_column(self.faults):
            if first_line is None:
                first_line, is_exported_row = lines[0], self._is_export and bool(texts[0][0])
            for at, column in self._columns.items():
                column.see(lines, texts[at])
            yield (count := count + len(lines))
        named = self._table.header.cells
        self._columns = {at: c for at, c in self._columns.items() if c.filled or named[at]}
        self._settle(self._columns.values(), self._styles())
        odd_cells = sum(c.odd_line == first_line for c in self._columns.values())
        if first_line and odd_cells > 1 and not is_exported_row:
            self.faults.add(
                first_line,
                f"this looks like units or a second header; pass --skip-lines {first_line} to "
                f"leave it out, --header-line {first_line} to use it, or --type NAME=text",
            )

    def columns(self) -> list[ColumnInfo]:
        return [ColumnInfo(".".join(c.path), c.type, c.declared) for c in self._columns.values()]

    def untyped_fields(self) -> list[str]:
        return [
            column.path[0]
            for column in self._columns.values()
            if len(column.path) == 1
            and column.name not in self._options.types
            and not (column.path == ID and column.type == MIXED)
        ]

    def chunks(self) -> Iterator[Chunk]:
        for lines, texts in self._by_column(Faults(self._source.name)):
            docs: list[Doc] = [{} for _ in lines]
            faulty = set()
            for at, column in self._columns.items():
                name, *deeper = column.path
                values = column.values(texts[at])
                for line, doc, text, value in zip(lines, docs, texts[at], values, strict=True):
                    if value is ABSENT:
                        if text:
                            self.faults.add(line, column.misfit(text))
                            faulty.add(line)
                    elif deeper:
                        put(doc, column.path, value)
                    else:
                        doc[name] = value
            yield [row for row in zip(lines, docs, strict=True) if row[0] not in faulty]

    def _styles(self) -> set[str]:
        """The ways of writing numbers and dates that some column proves, for the others to follow.

        Where commas part the cells, and in our own exports, decimals have a point unless a column
        shows otherwise. If that column may hold lists such as `1,2`, it shows nothing either way.
        """
        columns = list(self._columns.values())
        styles = {style for column in columns if (style := column.style())}
        if self._options.decimal or not (self._table.delimiter == "," or self._is_export):
            return styles
        with_commas = [column for column in columns if column.style() == "comma"]
        if not with_commas:
            for column in columns:
                column.prefer_point()
        elif all(column.may_hold_lists() for column in with_commas):
            self._source.notes += [
                f"{quote(column.name)} is read as numbers with a decimal comma. If it holds lists, "
                f"pass --type {quote(f'{column.name}=text')}."
                for column in with_commas
                if not column.declared
            ]
            if not any(column.declared for column in with_commas):
                styles -= {"comma", "point"}
        return styles

    def _by_column(self, faults: Faults) -> Iterator[tuple[list[int], list[Sequence[str]]]]:
        null = self._options.null
        for rows in in_chunks(self._table.rows(faults), _row_size):
            texts: list[Sequence[str]] = list(zip(*(row.cells for row in rows), strict=True))
            if null:
                texts = [["" if text in null else text for text in some] for some in texts]
            yield [row.line for row in rows], texts

    def _field_for(self, name: str, names: list[str]) -> Declared:
        """`Due Date` is the shape's `dueDate` or `due_date`, and `ID` is the id."""
        fields = {"id": Declared(ID)} | self._declared
        if name == self._options.id:
            return fields["id"]
        alike = [field for field in fields if _loosely(field) == _loosely(name)]
        taken = {*names, "id"} if self._options.id else set(names)
        if name not in fields and len(alike) == 1 and alike[0] not in taken:
            name = alike[0]
        return fields.get(name, Declared((name,)))


def _row_size(row: Row) -> int:
    return len(row.cells) + sum(map(len, row.cells))


def _loosely(name: str) -> str:
    return re.sub(r"(?<=.)[\s_-]", "", name.casefold())
