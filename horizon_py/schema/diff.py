"""What applying a schema would change in a store."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from horizon_py.errors import SetupError, quote
from horizon_py.query.indexes import Index, describe_index
from horizon_py.query.values import Json
from horizon_py.rules.compile.rule import rule_label
from horizon_py.rules.model.constraints import Constraints
from horizon_py.schema.dialect import dialect_change
from horizon_py.schema.merging import resulting_rules, rules_while_renaming
from horizon_py.schema.model import Group, Rules, Schema
from horizon_py.schema.references import check_kept, check_references
from horizon_py.schema.stored import compile_rules, from_stored, to_stored
from horizon_py.store.base import Metadata, StoredRules


@dataclass(frozen=True, slots=True)
class Changes:
    """The steps from a store to a schema. Collections go by the names that the schema gives."""

    new_collections: list[str]
    new_indexes: list[tuple[str, Index]]
    rules: StoredRules | None
    """All the new rules, or None if they stay as they are."""
    rule_lines: list[str]
    dropped_indexes: list[tuple[str, Index]]
    dropped_collections: list[str]
    renamed_from: Mapping[str, str] = field(default_factory=dict)
    interim_rules: StoredRules | None = None
    """To be in force from just before the renames, where the old rules would not be safe."""
    old_constraints: Mapping[str, Constraints] = field(default_factory=dict)
    new_constraints: Mapping[str, Constraints] = field(default_factory=dict)
    earlier_names: Mapping[str, str] = field(default_factory=dict)
    """As `renamed_from`, but also with the renames that are done already."""

    @property
    def empty(self) -> bool:
        return not self.lines()

    @property
    def constrains_stored_rows(self) -> bool:
        """Whether a collection that exists already gets other constraints."""
        return any(
            name not in self.new_collections and own != self.old_constraints.get(name)
            for name, own in self.new_constraints.items()
        )

    def lines(self) -> list[str]:
        return [
            *(f"~ collection {old}: now named {new}" for new, old in self.renamed_from.items()),
            *(f"+ collection {name}" for name in self.new_collections),
            *(f"+ index {name} {describe_index(index)}" for name, index in self.new_indexes),
            *self.rule_lines,
            *(f"- index {name} {describe_index(index)}" for name, index in self.dropped_indexes),
            *(f"- collection {name}, with its documents" for name in self.dropped_collections),
        ]


def plan_changes(
    metadata: Metadata, schema: Schema, update: bool = False, *, keep_data: bool = False
) -> Changes:
    """Raises `SetupError` if the rules need a collection or an index that would not exist.

    With `update` nothing is removed. With `keep_data` rules are, but no collection or index.
    The indexes of a collection that is out of reach are not known, so none is made for it.
    """
    renamed_from = _renames(metadata, schema)
    new_name = {old: name for name, old in renamed_from.items()}
    present, started = {}, {}
    for name, indexes in metadata.collections.items():
        present[new_name.get(name, name)] = indexes
        started[new_name.get(name, name)] = indexes | metadata.building.get(name, frozenset())
    unknown = {new_name.get(name, name) for name in metadata.unreachable}
    wanted = dict(schema.collections)
    if update or keep_data:
        wanted |= {name: indexes | wanted.get(name, indexes) for name, indexes in started.items()}
    check_references(schema, wanted)
    old = from_stored(metadata.rules)
    new = resulting_rules(old if update else Rules({}), schema.rules, renamed_from)
    if update:
        check_kept(old, metadata.collections, new, wanted)
    rule_lines = list(_rule_changes(old, new))
    interim = rules_while_renaming(old, renamed_from.keys())
    if metadata.unfinished:
        rule_lines.append("~ finish an earlier apply that was cut short")
    constraints = [compile_rules(Rules({}, constraints=r.constraints))[0] for r in (old, new)]
    return Changes(
        sorted(wanted.keys() - present.keys()),
        [entry for entry in _indexes_only_in(wanted, present) if entry[0] not in unknown],
        to_stored(new) if rule_lines or interim != old else None,
        rule_lines,
        [entry for entry in _indexes_only_in(started, wanted) if entry[0] in wanted],
        sorted(present.keys() - wanted.keys()),
        renamed_from,
        to_stored(interim) if interim != old else None,
        constraints[0].constraints,
        constraints[1].constraints,
        schema.renamed_from,
    )


def _renames(metadata: Metadata, schema: Schema) -> dict[str, str]:
    """Those that are still to be done."""
    due = {name: old for name, old in schema.renamed_from.items() if old in metadata.collections}
    for name in sorted(due.keys() & metadata.collections.keys()):
        raise SetupError(
            f"{schema.locate_key('collections', name, 'renamed_from')}: collections.{name}: "
            f"the store has both {quote(due[name])} and {quote(name)}, and a rename merges "
            f"nothing. Leave `renamed_from` out to keep {quote(name)} as it is, or drop it first."
        )
    return due


def _indexes_only_in(
    these: Mapping[str, frozenset[Index]], those: Mapping[str, frozenset[Index]]
) -> list[tuple[str, Index]]:
    return sorted((n, index) for n in these for index in these[n] - those.get(n, frozenset()))


def _rule_changes(old: Rules, new: Rules) -> Iterator[str]:
    for sign, name in _differences(_each_constraint(old), _each_constraint(new)):
        yield f"{sign} {name}"
    for sign, name in _differences(old.conditions, new.conditions):
        yield f"{sign} condition {quote(name)}"
    for name in sorted(old.groups | new.groups):
        was, now = (rules.groups.get(name, Group()) for rules in (old, new))
        if (name in old.groups) != (name in new.groups):
            yield f"{'+' if name in new.groups else '-'} group {quote(name)}"
        if was.login != now.login:
            yield f"~ group {quote(name)}: login = {'false' if now.login is False else 'true'}"
        for sign, rule in _differences(was.rules, now.rules):
            yield f"{sign} rule {rule_label(name, rule)}"
    for sign, name in _differences(old.checks, new.checks):
        yield f"{sign} check {quote(name)}"
    if old.transactions != new.transactions:
        yield f"{'+' if new.transactions else '-'} transactions"
    if old.horizon_dialect != new.horizon_dialect:
        yield from dialect_change(new)


def _each_constraint(rules: Rules) -> dict[str, Json]:
    """By the words that name it in a diff."""
    found: dict[str, Json] = {}
    for name, spec in rules.constraints.items():
        for key, value in spec.items() if isinstance(spec, dict) else [("constraints", spec)]:
            if key == "unique" and isinstance(value, list):
                found |= {f"unique {name} {quote(fields, 2000)}": fields for fields in value}
            elif key == "references" and isinstance(value, dict):
                found |= {f"reference {name}.{path}": target for path, target in value.items()}
            else:
                found[f"{key} {name}"] = value
    return found


def _differences(old: Mapping[str, object], new: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    for name in sorted({*old, *new}):
        if old.get(name, ...) != new.get(name, ...):
            yield "+" if name not in old else "-" if name not in new else "~", name
