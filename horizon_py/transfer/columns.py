"""A column's type, and its values by that type.

The type is declared, by a flag or the shape, or else the one that the stored rows have, or else the
one that all cells share. A cell that does not fit a declared type is a fault. One that does not fit
the stored type is text by itself. One that does not fit the other cells makes them all text.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final, TypeAlias

from horizon_py.errors import quote
from horizon_py.query.values import ABSENT, ID, Json
from horizon_py.transfer import cells
from horizon_py.transfer.doubts import Doubts
from horizon_py.transfer.faults import Fault
from horizon_py.transfer.options import DATE_ORDERS, DECIMALS, ReadOptions
from horizon_py.transfer.shapes import Declared

Reader: TypeAlias = Callable[[str], Json]

_FEW = 2
_CODE = re.compile(r"[-+]?[0-9]+")
"""What fails as a number though it is all digits is a postcode, a telephone number or a long id."""
_IN_ANY_STYLE = re.compile(r"-?[0-9]+$|[0-9]{4}-[0-9]")
"""Plain integers, and dates that start with the year, need not be read a second way."""
_CODE_OR_NUMBER = re.compile(r"[0-9]{3}(\.[0-9]{3}){2,}|[0-9]+E[0-9]+")
"""Network addresses, telephone numbers and product codes, if a whole column is like this."""
MIXED: Final = "mixed"
"""The type of a column whose cells are each read by themselves."""
_EXPECTED = {
    "number": "a number",
    "boolean": "true or false",
    "date": "a date such as 2026-12-31",
    "binary": "base64",
    "json": 'JSON, such as ["a", "b"]',
}


class _Reading:
    """One way to read a column, with the cells that speak against it."""

    def __init__(self, kind: str, style: str | None, read: Reader) -> None:
        self.type = kind
        self.style = style
        """One of `DECIMALS` or `DATE_ORDERS`."""
        self.read = read
        self.misfits = 0
        self.first_misfit = Fault(0, "")
        self.only_gaps = True
        """Whether each misfit is a way to write that there is no value."""


def _readings(declared: Declared, options: ReadOptions, is_export: bool) -> list[_Reading]:
    kind, is_id = declared.type, declared.path == ID
    number = cells.declared_number if kind else cells.id_number if is_id else cells.number
    # Beside stored booleans `yes` is one too, but an export would have written `true`.
    is_known = kind or (declared.stored and not is_export)
    date = cells.declared_date if is_known else cells.date
    readings = [
        _Reading("boolean", None, cells.declared_boolean if is_known else cells.boolean),
        _Reading("json", None, cells.any_json if kind else cells.nested),
        *(
            _Reading("number", decimal, partial(number, decimal=decimal))
            for decimal in ([options.decimal] if options.decimal else DECIMALS)
        ),
        *(
            _Reading("date", order, partial(date, order=order, zone=options.zone()))
            for order in ([options.date_order] if options.date_order else DATE_ORDERS)
        ),
    ]
    if kind == "binary":
        return [_Reading("binary", None, cells.binary)]
    return [reading for reading in readings if (kind or declared.stored) in (None, reading.type)]


class _Marks:
    """Finds from an export's apostrophes whether a column holds both text and other values.

    Text such as `7` is marked only in a column where all such text is. Text such as `-7` is always
    marked. So beside `'7` a bare `8` is a number, and so is a bare `-8` beside any marked cell.
    """

    def __init__(self) -> None:
        self._has_marks = self._has_marks_for_type = False
        self._has_bare_values = self._has_bare_negatives = False
        self.has_bare_json = False

    def see(self, texts: Sequence[str]) -> None:
        marked = {text for text in texts if type(text) is cells.Verbatim}
        bare = {text for text in texts if type(text) is not cells.Verbatim}
        self._has_marks |= bool(marked)
        self.has_bare_json = self.has_bare_json or any(map(cells.is_nested, bare))
        self._has_marks_for_type |= any(map(cells.is_marked_for_its_type, marked))
        self._has_bare_values = self._has_bare_values or any(map(cells.is_typed, bare))
        self._has_bare_negatives = self._has_bare_negatives or any(
            text.startswith("-") and cells.is_typed(text) for text in bare
        )

    def prove_several_types(self) -> bool:
        return (self._has_marks_for_type and self._has_bare_values) or (
            self._has_marks and self._has_bare_negatives
        )


class Column:
    """Show it every cell with `see`, then `settle` it. From then on it gives values."""

    def __init__(
        self, name: str, declared: Declared, options: ReadOptions, *, is_export: bool = False
    ) -> None:
        """`is_export` says that the file starts as those of `hz export` do."""
        self.name = name
        self.path = declared.path
        self.blank = declared.blank
        self.type = declared.type or "text"
        self.declared = declared.type is not None
        self.filled = 0
        self.odd_line: int | None = None
        """The line of the one cell that made it text."""
        self._stored = None if self.declared else declared.stored
        self._cell_by_cell = declared.cell_by_cell and not self.declared
        self._is_export = is_export
        self._readings = _readings(declared, options, is_export)
        self._two_ways: Fault | None = None
        self._read: Reader = str
        self._doubts = Doubts(name)
        self._may_be_codes = not (self.declared or self._stored or options.decimal)
        self._has_point = self._has_marked_cells = False
        self._marks = _Marks()

    def see(self, lines: Sequence[int], texts: Sequence[str]) -> None:
        self.filled += len(texts) - texts.count("")
        if not self.declared:
            if self._is_export:
                self._marks.see(texts)
            if cells.Verbatim in set(map(type, texts)):
                self._has_marked_cells = True
                texts = ["" if type(text) is cells.Verbatim else text for text in texts]
                if not self._stored:
                    self._readings = []
        if not self._readings and self._doubts.examples and self.path != ID:
            return
        distinct = [text for text in dict.fromkeys(texts) if text]
        self._doubts.see(distinct, lambda text: lines[texts.index(text)])
        self._has_point = self._has_point or any("." in text for text in distinct)
        self._may_be_codes = self._may_be_codes and all(map(_CODE_OR_NUMBER.fullmatch, distinct))
        earlier: dict[str, list[Json]] = {}
        for reading in self._readings:
            rival = earlier.get(reading.type)
            if rival and ABSENT not in rival and all(map(_IN_ANY_STYLE.match, distinct)):
                continue
            values = earlier[reading.type] = list(map(reading.read, distinct))
            if ABSENT in values:
                misfits = {t for t, value in zip(distinct, values, strict=True) if value is ABSENT}
                self._note_misfits(reading, misfits, lines, texts)
            if rival and not self._two_ways:
                for text, one, other in zip(distinct, rival, values, strict=True):
                    if one != other and one is not ABSENT and other is not ABSENT:
                        self._two_ways = Fault(lines[texts.index(text)], text)
                        break
        if not self.declared and not self._stored:
            most = max(_FEW, self.filled // 10)
            self._readings = [r for r in self._readings if r.misfits <= most or r.only_gaps]

    def style(self) -> str | None:
        """The way of writing numbers or dates that its cells prove, if they prove one."""
        best = self._best()
        proves = len(best) == 1 and not best[0].misfits and not self._may_be_codes
        return best[0].style if proves else None

    def may_hold_lists(self) -> bool:
        """Whether its decimal commas may as well part the items of lists: `1,2`, not `1.234,5`."""
        return self.style() == "comma" and not self._has_point

    def prefer_point(self) -> None:
        """Where commas part the values, `1.234` is a fraction. `"1,234"` may still be either."""
        if self._two_ways and "," not in self._two_ways.cause:
            self._readings.sort(key=lambda reading: reading.style == "comma")
            if self._best() and self._best()[0].type == "number":
                self._two_ways = None

    def settle(self, styles: set[str], notes: list[str]) -> Fault | None:
        """`styles` are those that the file shows elsewhere. A fault is for a person to settle."""
        fits_one_type = any(not reading.misfits for reading in self._readings)
        # As text, an id that is an array or binary could be too long.
        allows_several = self._cell_by_cell or (self.path == ID and self._marks.has_bare_json)
        if (allows_several and not fits_one_type) or self._marks.prove_several_types():
            self.type, self._read = MIXED, cells.any_value
            return None
        fault = self._choose_reading(styles, notes)
        notes += self._doubts.notes(self.type, declared=self.declared, stored=self._stored)
        return fault

    def values(self, texts: Sequence[str]) -> list[Json]:
        """`ABSENT` for a cell that does not fit, and `blank` for an empty one."""
        known = {text: self._read(text) for text in map(str, set(texts)) if text}
        if self.path == ID and self._is_export:
            known |= {text: cells.unmarked_id(text) for text in known if known[text] == text}
        known[""] = self.blank
        if not self._has_marked_cells:
            return list(map(known.__getitem__, texts))
        return [str(text) if type(text) is cells.Verbatim else known[text] for text in texts]

    def misfit(self, text: str) -> str:
        cause = f"{quote(self.name)} must be {_EXPECTED[self.type]}, not {quote(text, 40)}"
        if self.type == "number" and _CODE.fullmatch(text):
            return f"{cause}, which a number cannot hold exactly"
        return (
            f"{cause}; if that means no value, {_pass_null(text)}" if cells.is_gap(text) else cause
        )

    def _choose_reading(self, styles: set[str], notes: list[str]) -> Fault | None:
        best = self._best()
        if not best or not (self.declared or self._stored or best[0].misfits < self.filled):
            return None
        reading = best[0]
        if reading.misfits and not self.declared:
            if not self._stored or reading.only_gaps:
                return self._settle_mixed(reading, notes)
            notes.append(self._unlike_stored(reading))
        if self._may_be_codes and (example := self._doubts.first):
            flags = (f"--type {quote(f'{self.name}={kind}')}" for kind in ("text", "number"))
            return Fault(
                example.line,
                f"{quote(example.cause, 40)} may be a code or a number; pass {' or '.join(flags)}",
            )
        if len(best) > 1 and self._two_ways:
            shown = [reading for reading in best if reading.style in styles]
            if len(shown) != 1:
                return self._ambiguity(reading.type, self._two_ways)
            reading = shown[0]
            if reading.type == "number":
                text = self._two_ways.cause
                notes.append(
                    f"{quote(text, 40)} in {quote(self.name)} is read as {reading.read(text)}, "
                    f"since another column has a decimal {reading.style}. If not, pass --decimal."
                )
        self.type = reading.type
        self._read = partial(_or_text, reading.read) if self._stored else reading.read
        return None

    def _unlike_stored(self, reading: _Reading) -> str:
        line, text = reading.first_misfit
        return (
            f"{quote(self.name)} is {reading.type} in the stored rows. Cells that are not, such as "
            f"{quote(text, 40)} in line {line}, are text. For text in all the file's rows, "
            f"pass --type {quote(f'{self.name}=text')}."
        )

    def _best(self) -> list[_Reading]:
        fewest = min((reading.misfits for reading in self._readings), default=0)
        best = [reading for reading in self._readings if reading.misfits == fewest]
        return [reading for reading in best if reading.type == best[0].type]

    def _note_misfits(
        self, reading: _Reading, misfits: set[str], lines: Sequence[int], texts: Sequence[str]
    ) -> None:
        places = [at for at, text in enumerate(texts) if text in misfits]
        if not reading.misfits:
            reading.first_misfit = Fault(lines[places[0]], texts[places[0]])
        reading.misfits += len(places)
        reading.only_gaps = reading.only_gaps and all(map(cells.is_gap, misfits))

    def _settle_mixed(self, reading: _Reading, notes: list[str]) -> Fault | None:
        line, text = reading.first_misfit
        what = f"{quote(text, 40)} is not {_EXPECTED[reading.type]}"
        if reading.misfits == 1 and not _CODE.fullmatch(text):
            self.odd_line = line
        if reading.only_gaps:
            return Fault(
                line,
                f"{what}, as the rest of {quote(self.name)} is; if it means no value, "
                f"{_pass_null(text)}, or else --type {quote(f'{self.name}=text')}",
            )
        if 2 * reading.misfits < self.filled and not _CODE.fullmatch(text):
            notes.append(
                f"{quote(self.name)} is text, because in line {line} {what}. "
                f"To insist, pass --type {quote(f'{self.name}={reading.type}')}."
            )
        return None

    def _ambiguity(self, kind: str, example: Fault) -> Fault:
        cell = f"{quote(example.cause, 40)} in {quote(self.name)}"
        if kind == "date":
            question = "may have the day or the month first"
            flags = "--date-order dmy or --date-order mdy"
        else:
            question = "may be a fraction or have a mark between its thousands"
            flags = "--decimal point or --decimal comma"
        return Fault(example.line, f"{cell} {question}; pass {flags}")


def _or_text(read: Reader, text: str) -> Json:
    return text if (value := read(text)) is ABSENT else value


def _pass_null(text: str) -> str:
    return f"pass --null={quote(text)}"
