"""The running value of an aggregate, as rows come and go."""

from collections.abc import Iterable
from fractions import Fraction

from horizon_py.query.keys import fields_key
from horizon_py.query.merge import as_stored_number
from horizon_py.query.requests import Aggregate
from horizon_py.query.selection import INVERT
from horizon_py.query.values import ID, Doc, Json, Path, lookup


class Tally:
    """`sum` and `avg` take the numbers of a field; `min` and `max` all that an index can hold."""

    def __init__(self, aggregate: Aggregate) -> None:
        self._function = aggregate.function
        self._field = aggregate.field or ()
        self.ranks = aggregate.function in ("min", "max")
        self.count = 0
        # Exact, so that the value depends on the rows alone and not on the order of their changes.
        self._sum: int | Fraction = 0
        self._best: tuple[bytes, Json] | None = None

    def add(self, doc: Doc) -> None:
        if self.ranks:
            if (rank := rank_of(self._function, self._field, doc)) is None:
                return
            if self._best is None or rank < self._best[0]:
                self._best = rank, lookup(doc, self._field)
        elif (amount := self.amount(doc)) is not None:
            self.count_in(amount, 1)

    def amount(self, doc: Doc) -> float | None:
        """What the row adds to a `count`, `sum` or `avg`. None if it does not count."""
        value = lookup(doc, self._field) if self._field else 0
        return value if type(value) in (int, float) else None

    def count_in(self, amount: float, sign: int) -> None:
        self.count += sign
        self._sum += sign * (int(amount) if amount == int(amount) else Fraction(amount))

    def row(self) -> Doc:
        return {"id": self._function, "value": self._value()}

    def _value(self) -> Json:
        if self._function == "count":
            return self.count
        if self.ranks:
            return self._best and self._best[1]
        try:
            divisor = self.count if self._function == "avg" else 1
            return as_stored_number(float(Fraction(self._sum, divisor)))
        except (ZeroDivisionError, OverflowError):
            return None


def tally(aggregate: Aggregate, docs: Iterable[Doc]) -> Doc:
    """The aggregate's row for just these documents."""
    running = Tally(aggregate)
    for doc in docs:
        running.add(doc)
    return running.row()


def rank_of(function: str, field: Path, doc: Doc) -> bytes | None:
    """Bytes that sort the row of a `min` or `max` first. None if the row does not count."""
    key = fields_key(doc, (field, ID))
    return key.translate(INVERT) if key and function == "max" else key
