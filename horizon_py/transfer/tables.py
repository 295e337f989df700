"""Finds the table in a CSV or TSV file: its delimiter, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from horizon_py.errors import quote
from horizon_py.transfer.cells import END_OF_FILE, Verbatim, is_total, is_typed, tidy_row
from horizon_py.transfer.faults import BadFile, Faults
from horizon_py.transfer.options import ReadOptions
from horizon_py.transfer.source import MAX_ROW_CHARACTERS, Source

_DELIMITERS = "\t;,|"
"""In order of preference: a comma is the likeliest to stand inside a cell."""
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 1024 * 1024
_TITLE_ROWS = 12
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]+', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def last_line(self) -> int:
        return self.line + sum(cell.count("\n") for cell in self.cells)


class Table:
    """The rows below the header, which can be read any number of times."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
        self._source = source
        self._skipped = options.skip_lines
        self._quoted = True
        with source.text(newline="") as text:
            start = text.read(_SAMPLE_CHARACTERS)
        if hint := _EXCEL_HINT.match(start):
            self._skipped |= {1}
        named = options.delimiter or (hint and hint[1]) or {"tsv": "\t"}.get(options.format or "")
        named = named or source.export_delimiter
        self.delimiter = named or max(_DELIMITERS, key=self._regularity)
        if self.delimiter == "\t" and not named and not self._regularity("\t"):
            self.delimiter = ","
        if self.delimiter == "\t":
            self._notice_bare_quotes()
        self.header = self._header_at(options.header_line) or self._find_header()

    def rows(self, faults: Faults) -> Iterator[Row]:
        """Each with as many cells as the header."""
        width, named = len(self.header.cells), self.header.filled
        short = last = None
        for row in self._records(self.delimiter):
            line, cells = row
            if line <= self.header.line:
                continue
            if len(cells) > width and any(cells[width:]):
                hint = f"put quotes around a cell that holds {quote(self.delimiter)}"
                faults.add(line, f"{len(cells)} cells, but the header has {width}; {hint}")
            elif len(cells) == 1 and named > 2:
                faults.add(line, f"{quote(cells[0], 40)} is not a row of the table; {_skip(line)}")
            elif cells == self.header.cells and not _is_marked(row, self.header):
                faults.add(line, f"this repeats the header; {_skip(line)}")
            else:
                if len(cells) < named:
                    short = short or line
                last = row if len(cells) == width else Row(line, (cells + [""] * width)[:width])
                yield last
        if last and _is_total(last):
            faults.add(
                last.line,
                f"this looks like a row of totals; {_skip(last.line)}, or move it up to keep it",
            )
        note = f"Line {short} has fewer cells than the header. Those that it lacks count as empty."
        if short and note not in self._source.notes:
            self._source.notes.append(note)

    def _records(self, delimiter: str) -> Generator[Row, None, None]:
        """All rows that hold something."""
        with self._source.text(newline="") as text:
            lines: Iterable[str] = iter(partial(text.readline, MAX_ROW_CHARACTERS), "")
            if self._skipped:
                lines = ("\n" if n in self._skipped else it for n, it in enumerate(lines, 1))
            reader = csv.reader(
                lines,
                delimiter=delimiter,
                quoting=csv.QUOTE_MINIMAL if self._quoted else csv.QUOTE_NONE,
                skipinitialspace=True,
                strict=True,
            )
            line = 1
            try:
                for raw in reader:
                    cells = tidy_row(raw)
                    if any(cells) and raw != [END_OF_FILE]:
                        yield Row(line, cells)
                    line = reader.line_num + 1
            except csv.Error:
                raise self._source.fault(
                    line,
                    "a quoted cell does not end where it should; inside quotes, "
                    'a quote is written twice, as in "5"" disk"',
                ) from None

    def _sample(self, delimiter: str) -> list[Row]:
        """The first rows, as far as they can be read with this delimiter."""
        rows: list[Row] = []
        size = 0
        with suppress(BadFile), closing(self._records(delimiter)) as records:
            for row in islice(records, _SAMPLE_ROWS):
                rows.append(row)
                if (size := size + sum(map(len, row.cells))) > _SAMPLE_CHARACTERS:
                    break
        return rows

    def _regularity(self, delimiter: str) -> int:
        """How many of the first rows it cuts into the same number of cells."""
        widths = Counter(len(row.cells) for row in self._sample(delimiter))
        # Where most rows stay whole, it only happens to stand in some cells.
        cut = [count for width, count in widths.items() if width > 1]
        return max(cut) if cut and 2 * sum(cut) >= min(widths[1], 2 * _TITLE_ROWS) else 0

    def _notice_bare_quotes(self) -> None:
        """Many programs write tabs between cells and never quote one."""
        try:
            for _ in self._records("\t"):
                pass
        except BadFile as error:
            self._quoted = False
            self._source.notes.append(
                f"Quotes are kept as text, since those in line {error.faults[0].line} "
                "do not enclose a cell."
            )

    def _header_at(self, line: int | None) -> Row | None:
        if line is None:
            return None
        with closing(self._records(self.delimiter)) as records:
            row = next((row for row in records if row.line >= line), None)
        if row is None or row.line != line:
            raise self._source.fault(line, "--header-line names a line that holds no row")
        return row

    def _find_header(self) -> Row:
        rows = self._sample(self.delimiter) or list(islice(self._records(self.delimiter), 1))
        if not rows:
            raise self._source.fault(1, "the file is empty")
        if self._source.export_delimiter:
            rows = rows[:1]
        widths = Counter(len(row.cells) for row in rows)
        if len(widths) > 1 and self._regularity(self.delimiter):
            del widths[1]
        usual = max(widths, key=widths.__getitem__)
        full = max(row.filled for row in rows if len(row.cells) <= usual)
        at = next(n for n, row in enumerate(rows) if 2 * row.filled > full)
        # Details of the export, or names of groups of columns, may be nearly as wide as the table.
        for later in range(at + 1, min(at + _TITLE_ROWS, len(rows))):
            if _heads(rows[at], rows[at + 1 : later]):
                break
            if rows[later].filled == full and _heads(rows[later], rows[later + 1 :]):
                if all(row.filled < full for row in rows[:later]):
                    if later == at + 1 and _lacks_one_name(rows[at], rows[later]):
                        raise self._title_or_header(rows[at], rows[later])
                    at = later
                elif rows[later].line > rows[later - 1].last_line + 1:
                    raise self._title_or_header(rows[at], rows[later])
                break
        header = rows[at]
        for above in rows[:at]:
            if _names_the_columns(above, header, rows[at + 1 :]):
                raise self._title_or_header(above, header)
        if typed := next((c for c in header.cells if type(c) is str and is_typed(c)), None):
            raise self._source.fault(
                header.line,
                f"{quote(typed, 40)} does not look like a column's name; add a line of names, "
                f"or pass --header-line {header.line} if this is one",
            )
        if at:
            touching = header.line == rows[at - 1].line + 1
            if touching and full <= 2 and not _heads(header, rows[at + 1 :]):
                raise self._title_or_header(rows[0], header)
            self._source.notes.append(
                f"The header is line {header.line}, and what is above it is left out. "
                "If it is not, pass --header-line."
            )
        return header

    def _title_or_header(self, first: Row, later: Row) -> BadFile:
        return self._source.fault(
            first.line,
            f"this may be a title or the header; pass --header-line {later.line} "
            f"or --header-line {first.line}",
        )


def _heads(row: Row, below: list[Row]) -> bool:
    """Whether the row is all names, and one of them stands above numbers, dates or the like."""
    if any(map(is_typed, row.cells)):
        return False
    for at, name in enumerate(row.cells):
        column = [cell for cell in chain(*(r.cells[at : at + 1] for r in below[:20])) if cell]
        if name and name[0].isalpha() and column and all(map(is_typed, column)):
            return True
    return False


def _lacks_one_name(row: Row, below: Row) -> bool:
    """As does the header of a table that was saved with its rows' labels."""
    fits = len(row.cells) == len(below.cells) and row.filled == below.filled - 1
    return fits and below.line == row.last_line + 1 and not any(map(is_typed, row.cells))


def _names_the_columns(row: Row, wider: Row, below: list[Row]) -> bool:
    """Whether `row` may be the header, and `wider` a row with remarks in columns without names.

        name,town,,
        Mara,Leeds,new,call back
        Ivo,Bonn,,

    It may if it names all that half of the rows below hold. It also may if it stands right above
    `wider`, is as long, starts with several names, and no column's type tells the two apart.
    """
    if any(map(is_typed, row.cells)):
        return False
    named = {at for at, name in enumerate(row.cells) if name}
    within = sum(all(at in named for at, cell in enumerate(r.cells) if cell) for r in below)
    if within and 2 * within >= len(below):
        return True
    touches = wider.line == row.last_line + 1 and len(row.cells) == len(wider.cells)
    return touches and {0, 1} <= named and not _heads(wider, below)


def _is_marked(row: Row, header: Row) -> bool:
    """Whether an apostrophe tells this row from the header, whose words it repeats."""
    return isinstance(row.cells[0], Verbatim) and not isinstance(header.cells[0], Verbatim)


def _is_total(row: Row) -> bool:
    label, *rest = filter(None, row.cells)
    is_label = is_total(label) and not isinstance(label, Verbatim)
    return is_label and bool(rest) and all(map(is_typed, rest))


def _skip(line: int) -> str:
    return f"pass --skip-lines {line} to leave it out"
