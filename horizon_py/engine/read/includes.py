"""What an included query is for one outer row, and what it adds to that row."""

from collections import Counter
from collections.abc import Hashable
from typing import Final

from msgspec.structs import replace

from horizon_py.errors import Code, HorizonError, quote
from horizon_py.protocol.limits import Limits
from horizon_py.protocol.plain_calls import outer_equalities, with_outer
from horizon_py.protocol.requests import parse_read
from horizon_py.query.aggregates import tally
from horizon_py.query.keys import compound_key, key_of
from horizon_py.query.requests import Include, Read
from horizon_py.query.values import Doc, Json, Path, lookup
from horizon_py.rules.compile.filter_syntax import check_patterns, filter_fields
from horizon_py.rules.model.masks import ALL, Mask, only

OVERLAPPING_AT_ONCE: Final = 8
"""Queries that overlap may each read the same rows, and are charged only when they end."""


def widened(read: Read) -> Read:
    """The read as the rules judge it: a `pluck` also keeps the fields that its includes use."""
    if not (read.pluck and read.include):
        return read
    outer = (path for include in read.include.values() for path, _ in include.outer)
    return replace(read, pluck=(*read.pluck, *outer))


def check(read: Read) -> None:
    """Refuses a read that cannot be served with its includes, whatever the rules and the rows."""
    reads = [read]
    for each in reads:
        reads += [include.sample for include in (each.include or {}).values()]
    check_patterns([each.filter for each in reads])
    for each in reads:
        _check_names(each)


def _check_names(read: Read) -> None:
    """Refuses a filter or an order on an included field, which no stored row has.

    The field may be a stored one that the include replaces, as `author` is in
    `include({author: people.find({id: outer("author")})}).filter({author: "ann"})`.
    """
    named = read.include or {}
    stored = {path for include in named.values() for path, _ in include.outer}
    uses = dict.fromkeys(read.order, "order")
    if named and read.filter is not None:
        uses |= dict.fromkeys(filter_fields(read.filter), "filter")
    for path, step in sorted(uses.items()):
        if path and path[0] in named and not _is_stored(path, stored):
            raise HorizonError(
                Code.BAD_REQUEST,
                f'"{step}" cannot use {quote(".".join(path))}: include() adds {quote(path[0])} '
                "only after the rows are chosen. Store that value in the rows, or, if you mean "
                "a stored field, give the included query another name.",
            )


def _is_stored(path: Path, outer: set[Path]) -> bool:
    """What `outer` names is stored, and has no fields inside. The fields beside it are stored."""
    related = [each for each in outer if each[0] == path[0]]
    return bool(related) and not any(path != each == path[: len(each)] for each in related)


def plucked(read: Read) -> Mask:
    """What is left of a row of the `widened` read, once its includes have been read."""
    return only(read.pluck) if read.pluck else ALL


def outer_values(include: Include, row: Doc) -> dict[Path, Json] | None:
    """From the row as the user sees it. None if it lacks one, and so leads nowhere."""
    values = {}
    for path, listed in include.outer:
        value = lookup(row, path)
        if listed and type(value) is list:
            value = [item for item in value if key_of(item) is not None]
        elif listed or key_of(value) is None:
            return None
        values[path] = value
    return values


def identity(values: dict[Path, Json] | None) -> Hashable:
    """Equal for the outer rows whose included query is the same."""
    return values if values is None else compound_key(values.values())


class Overlaps:
    """Tells which included queries of one read may go through the same rows as another.

    `findAll({room: outer("id")}).count()` counts each message once, however many rooms there are.
    `above({score: outer("score")}).count()` counts the same rows again for each outer row, and
    that is charged to the budget. Two queries may overlap unless they look for different values.
    """

    __slots__ = ("_equalities", "_open")

    def __init__(self) -> None:
        self._equalities: dict[int, tuple[Path, ...]] = {}
        self._open: Counter[Hashable] = Counter()

    def add(self, include: Include, values: dict[Path, Json]) -> bool:
        """Whether this query may overlap one that was added before."""
        if include.links is not None:
            return False
        self._open[group := self._group(include, values)] += 1
        return self._open[group] > 1

    def remove(self, include: Include, values: dict[Path, Json]) -> None:
        if include.links is None:
            self._open[group := self._group(include, values)] -= 1
            if not self._open[group]:
                del self._open[group]

    def _group(self, include: Include, values: dict[Path, Json]) -> Hashable:
        if (paths := self._equalities.get(id(include))) is None:
            paths = self._equalities[id(include)] = outer_equalities(include.options)
        return id(include), compound_key([values[path] for path in paths])


def overlap_advice() -> str:
    return (
        "An included aggregate goes through the same rows again for each row of the read. "
        "Give the read a limit, or store the value in the rows."
    )


def read_for(include: Include, values: dict[Path, Json], limits: Limits) -> Read:
    """Just what the user could have sent."""
    sample = include.sample
    options = with_outer(include.options, values)
    options.pop("include", None)
    read = parse_read(sample.watch, options, limits)
    read.include = sample.include
    return read


def is_single(read: Read) -> bool:
    return read.aggregate is not None or "find" in read.options


def value_of(read: Read, rows: list[Doc]) -> Json:
    """The included field: an aggregate's value, the row of a `find` or null, or all the rows."""
    if read.aggregate:
        return (rows[0] if rows else tally(read.aggregate, ()))["value"]
    return (rows[0] if rows else None) if is_single(read) else rows
