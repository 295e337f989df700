"""Which `exists` conditions the indexes allow to be read from the user's side."""

from collections.abc import Collection, Container, Iterable
from typing import TypeAlias

from horizon_py.engine.state.catalog import Catalog
from horizon_py.errors import Code, HorizonError, quote
from horizon_py.query.plans import Plan, Slice, narrowed_plan
from horizon_py.query.selection import Selection
from horizon_py.query.values import Path, nested
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.model.binding import expand, question_for
from horizon_py.rules.model.conditions import Condition, Exists, nodes, outer_paths
from horizon_py.rules.model.narrowing import links, slices, ways

Split: TypeAlias = tuple[list[tuple[Path, Path]], Condition]
"""Each linked field of the related document with the outer one, and the rest of the condition."""

_SAMPLE = "a value of the outer row"


def plan_for(
    catalog: Catalog, collection: str, parts: Iterable[Slice], present: Collection[Path] = ()
) -> Plan | None:
    try:
        indexes = catalog.indexes(collection)
    except HorizonError as error:
        if error.code is not Code.NO_COLLECTION:
            raise
        reason = f"an exists() in its rules needs the collection {quote(collection)}"
        raise Refusal(reason) from None
    return narrowed_plan(Selection(collection, [{}]), parts, indexes, present)


def pairs_to_list(
    catalog: Catalog, conditions: list[Condition], by_row: Container[Exists]
) -> dict[Exists, Split]:
    """A recursion is listed if it can be on the assumption that it is."""
    unlisted: set[Exists] = set()
    while True:
        chosen: dict[Exists, Split] = {}
        pending = list(conditions)
        for condition in pending:
            for node in nodes(condition):
                if not isinstance(node, Exists) or node in chosen or node in unlisted:
                    continue
                if node not in by_row and (split := links(node)) and split[0]:
                    chosen[node] = split
                    pending.append(expand(split[1]))
        failing = {exists for exists in chosen if not _can_list(catalog, exists, chosen)}
        if not failing:
            return chosen
        unlisted |= failing


def _can_list(catalog: Catalog, exists: Exists, chosen: dict[Exists, Split]) -> bool:
    pairs, rest = chosen[exists]
    parts = []
    for part, through in ways(expand(rest), chosen):
        linked = {outer: _SAMPLE for _, outer in chosen[through[0]][0]} if through else {}
        parts.append(part._replace(equal=part.equal | linked))
    return plan_for(catalog, exists.collection, parts, [own for own, _ in pairs]) is not None


def can_ask_by_row(catalog: Catalog, exists: Exists) -> bool:
    """Whether an index finds the related documents of one row without reading the others."""
    sample = question_for(exists, nested(dict.fromkeys(outer_paths(exists), _SAMPLE)))
    if isinstance(sample, bool):
        return False
    plan = plan_for(catalog, exists.collection, slices(sample.condition))
    return bool(plan and (plan.ids or all(_SAMPLE in scan.prefix for scan in plan.scans)))
