"""Settles the part of an access that is the same for every row of a query.

Under `exists('members', {room: outer('room'), user: userId()})`, a query for one room asks one
question. With its answer filled in, nothing of the user is left in the access.
"""

from collections.abc import Iterator

from horizon_py.query.values import Json, Path, nested
from horizon_py.rules.judge.access import ReadAccess
from horizon_py.rules.model.binding import substitute
from horizon_py.rules.model.conditions import (
    Condition,
    Facts,
    Leaf,
    fields_read,
    holds,
    is_steady,
    nodes,
)


def has_gate(access: ReadAccess, pinned: dict[Path, Json]) -> bool:
    """Whether that part depends on related documents or on the clock."""
    return any(fields <= pinned.keys() for fields in _unsteady_fields(access))


def is_steady_behind_gate(access: ReadAccess, pinned: dict[Path, Json]) -> bool:
    """Whether nothing else does."""
    return all(fields <= pinned.keys() for fields in _unsteady_fields(access))


def _unsteady_fields(access: ReadAccess) -> Iterator[set[Path]]:
    """Those of the row that each test on related documents or the clock looks at."""
    for condition in () if access.steady else access.conditions():
        for node in nodes(condition):
            if isinstance(node, Leaf) and not is_steady(node):
                yield fields_read(node)


def behind_gate(access: ReadAccess, pinned: dict[Path, Json], facts: Facts) -> ReadAccess:
    """The access for rows that all have the `pinned` values."""
    if access.unfiltered is not None:
        return access
    row = nested(pinned)

    def leaf(node: Leaf, allowing: bool) -> Condition:
        return holds(node, row, facts) if fields_read(node) <= pinned.keys() else node

    return access.rewritten(lambda condition: substitute(condition, leaf))
