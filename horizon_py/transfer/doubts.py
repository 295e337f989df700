"""Notes on cells that are read one way, and that a person may have meant another."""

import re
from collections.abc import Callable

from horizon_py.errors import quote
from horizon_py.transfer.cells import is_typed
from horizon_py.transfer.faults import Fault

_EXAMPLES = 20
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]*(\s?[$€£¥%]|\s[^\W\d]{1,3})")
_NAMES_A_DATE = re.compile(r"date|datum|born|birth|due|day$|time|_at$|_on$", re.IGNORECASE)
_SERIAL_DAY = re.compile(r"[2-5][0-9]{4}([.,][0-9]+)?")
_SHORT_YEAR = re.compile(r"[0-3]?[0-9]([-/])[0-3]?[0-9]\1[0-9]{2}( .*)?|([0-3][0-9]\.){2}[0-9]{2}")

# These are looked for in many cells at once, each on a line of its own.
_SHORTENED = re.compile(r"^[0-9]([.,][0-9]+)?[eE]\+(1[1-9]|2[0-9])$", re.MULTILINE)
"""A spreadsheet writes twelve digits or more so, be they an id or a telephone number."""
_ONE_DECIMAL = re.compile(r"^[0-9]+\.[0-9]$", re.MULTILINE)
_LAST_ZERO = re.compile(r"^[0-9]+\.[0-9]+0$", re.MULTILINE)
"""`1.10` among `1.25` is a price. Beside `1.9` it may be a version, or the number of a section."""


class Doubts:
    """Show it a column's cells with `see`, and ask for `notes` once the type is settled."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.examples: list[str] = []
        self.first: Fault | None = None
        """The first cell, with its line."""
        self._found: dict[re.Pattern[str], str] = {}
        """The first cell that each pattern matched."""

    def see(self, distinct: list[str], line_of: Callable[[str], int]) -> None:
        if distinct and not self.examples:
            self.examples = distinct[:_EXAMPLES]
            self.first = Fault(line_of(distinct[0]), distinct[0])
        lines = "\n".join(distinct)
        for pattern in (_SHORTENED, _ONE_DECIMAL, _LAST_ZERO):
            if pattern not in self._found and (found := pattern.search(lines)):
                self._found[pattern] = found[0]

    def notes(self, kind: str, *, declared: bool, stored: str | None) -> list[str]:
        """`kind` is the column's type, and `stored` the one that it took from the stored rows."""
        name, notes = quote(self._name), []
        if shortened := self._found.get(_SHORTENED):
            notes.append(
                f"{name} holds cells such as {quote(shortened, 40)}. If they are ids or codes, a "
                "spreadsheet has dropped their last digits: format them as text there, enter them "
                "again, and save."
            )
        if declared or not self.examples:
            return notes
        if kind == "number" and self._found.keys() >= {_ONE_DECIMAL, _LAST_ZERO}:
            text = self._found[_LAST_ZERO]
            notes.append(
                f"{name} is read as numbers, so {quote(text, 40)} becomes {float(text)}. "
                f"If they are versions or codes, pass --type {quote(f'{self._name}=text')}."
            )
        if stored == "text" and all(map(is_typed, self.examples)):
            notes.append(f"{name} is text, as in the stored rows. --type names another type.")
        return notes + self._disguises()

    def _disguises(self) -> list[str]:
        """What a spreadsheet's formatting may have done to numbers and dates."""
        name, example = quote(self._name), quote(self.examples[0], 40)
        if all(map(_WITH_UNIT.fullmatch, self.examples)):
            return [f"{name} is text, because cells such as {example} hold a unit."]
        if all(map(_SHORT_YEAR.fullmatch, self.examples)):
            return [
                f"{name} is text. If cells such as {example} are dates, "
                "give their years four digits."
            ]
        if _NAMES_A_DATE.search(self._name) and all(map(_SERIAL_DAY.fullmatch, self.examples)):
            return [
                f"{name} holds numbers such as {example}. If they are a spreadsheet's dates, "
                "format them as dates there, and save again."
            ]
        return []
