"""Reads the schema file."""

import re
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

from horizon_py.config.toml import line_of, parse_toml
from horizon_py.errors import SetupError, quote
from horizon_py.query.indexes import EACH, PRIMARY, Index
from horizon_py.query.values import Doc, Json
from horizon_py.rules.compile.condition_syntax import check_named
from horizon_py.rules.compile.constraint_syntax import (
    CONSTRAINT_KEYS,
    ConstraintError,
    compile_constraints,
    constraints_spec,
)
from horizon_py.rules.compile.rule import Rule, rule_label
from horizon_py.rules.compile.template_syntax import collection_name
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.expressions import RuleError, did_you_mean
from horizon_py.rules.model.principal import DEFAULT
from horizon_py.schema.dialect import DIALECT_HINT, lacks_only_the_dialect
from horizon_py.schema.model import HORIZON_DIALECT, Group, Rules, Schema
from horizon_py.store.base import USERS

KeyPath: TypeAlias = tuple[str | int, ...]

_SECTIONS = (
    "dialect",
    "transactions",
    "conditions",
    "collections",
    "groups",
    "permission",
    "permissions",
)
_COLLECTION_KEYS = ("indexes", *CONSTRAINT_KEYS, "renamed_from")
_NEW_USER = {"groups": [DEFAULT, "authenticated"]}
_LONGEST_NAME = 127
_SHORT_INDEX = re.compile(r"(?:\\[\\_]|[^\\_])+(?:_(?:\\[\\_]|[^\\_])+)*")


def parse_schema(text: str, filename: str, read_file: Callable[[str], str]) -> Schema:
    """Raises one `SetupError` that lists every mistake, each with its line."""
    return _Parser(text, filename, read_file).parse()


class _Parser:
    """Reads one file, and goes on after a mistake so that it can name them all."""

    def __init__(self, text: str, filename: str, read_file: Callable[[str], str]) -> None:
        self._text = text
        self._filename = filename
        self._read_file = read_file
        self._mistakes: list[str] = []
        self._short_rules: dict[tuple[str, str], KeyPath] = {}
        self._check_paths: dict[str, KeyPath] = {}
        self._constraints: dict[str, Constraints] = {}
        self._renamed_from: dict[str, str] = {}
        self._told_of_conditions: set[str] = set()

    def parse(self) -> Schema:
        document = self._table(parse_toml(self._text, self._filename), (), _SECTIONS)
        dialect = document.get("dialect")
        if dialect not in (None, HORIZON_DIALECT):
            self._mistake(("dialect",), f'the only dialect is "{HORIZON_DIALECT}"')
        transactions = document.get("transactions")
        if transactions is not None and not isinstance(transactions, bool):
            self._mistake(("transactions",), "must be true or false")
        rules = Rules({}, {}, dialect == HORIZON_DIALECT, transactions=transactions)
        self._conditions(document.get("conditions", {}), rules)
        collections = self._collections(document.get("collections", {}), rules)
        implying = (name for name, own in self._constraints.items() if own.unique or own.references)
        if transactions is False and (name := next(implying, None)):
            problem = f"cannot be false, since {quote(name)} has `unique` or `references`"
            self._mistake(("transactions",), problem)
        rules.groups.update(self._groups(document.get("groups", {})))
        for section in ("permission", "permissions"):
            self._short_form(section, document.get(section, {}), rules)
        sound_but_for_rules = not self._mistakes
        compiled = self._compile(rules)
        if self._mistakes:
            hint = [DIALECT_HINT] if sound_but_for_rules and lacks_only_the_dialect(rules) else []
            raise SetupError("\n".join([*self._mistakes, *hint]))
        constraints, renamed = self._constraints, self._renamed_from
        return Schema(collections, rules, compiled, self._locate, constraints, renamed, self._place)

    def _place(self, *path: str | int) -> str:
        return f"{self._filename}:{line_of(self._text, path)}"

    def _rule_path(self, group: str, name: str, key: str | None) -> KeyPath:
        long_form = ("groups", group, "rules", name, *([key] if key else []))
        return self._short_rules.get((group, name), long_form)

    def _locate(self, rule: Rule, key: str | None) -> str:
        return self._place(*self._rule_path(rule.group, rule.name, key))

    def _mistake(self, path: KeyPath, message: str, subject: str | None = None) -> None:
        names = (p if p.isidentifier() else quote(p) for p in path if isinstance(p, str))
        self._mistakes.append(f"{self._place(*path)}: {subject or '.'.join(names)}: {message}")

    def _table(self, value: Any, path: KeyPath, keys: Collection[str] | None = None) -> Doc:
        if not isinstance(value, dict):
            self._mistake(path, "must be a table")
            return {}
        for key in value:
            if keys is not None and key not in keys:
                hint = did_you_mean(key, keys)
                if key in _SECTIONS:
                    hint = "it belongs at the top of the file, before any [table]"
                self._mistake((*path, key), f"unknown key; {hint}")
        return value

    def _list(self, value: Any, path: KeyPath) -> list[Any]:
        if isinstance(value, list):
            return value
        self._mistake(path, "must be a list")
        return []

    def _collections(self, section: Json, rules: Rules) -> dict[str, frozenset[Index]]:
        collections: dict[str, frozenset[Index]] = {USERS: frozenset()}
        declared = self._table(section, ("collections",))
        for name, value in declared.items():
            try:
                collection_name(name)
            except RuleError as error:
                self._mistake(("collections", name), str(error))
            path = ("collections", name, "indexes")
            table = self._table(value, path[:2], _COLLECTION_KEYS)
            listed = self._list(table.get("indexes", []), path)
            indexes = {self._index(index, (*path, place)) for place, index in enumerate(listed)}
            collections[name] = frozenset(indexes - {PRIMARY}) | self._constrain(name, table, rules)
            if "renamed_from" in table:
                self._rename(name, table["renamed_from"], declared)
        return collections

    def _constrain(self, name: str, table: Doc, rules: Rules) -> frozenset[Index]:
        """Adds the collection's constraints to `rules`, and gives the indexes that they imply."""
        spec = {key: table[key] for key in CONSTRAINT_KEYS if key in table}
        try:
            constraints = compile_constraints(spec)
        except ConstraintError as error:
            self._mistake(("collections", name, *error.path), str(error))
            return frozenset()
        if name == USERS and (fault := constraints.shape_fault(_NEW_USER)):
            problem = f"signing up makes a user with only an id and groups, and then {fault}"
            self._mistake(("collections", name, "shape"), problem)
        if constraints != Constraints():
            self._constraints[name] = constraints
            rules.constraints[name] = constraints_spec(constraints, spec.get("shape"))
        return constraints.indexes

    def _rename(self, name: str, old: Json, declared: Collection[str]) -> None:
        try:
            if USERS in (name, collection_name(old)):
                raise RuleError(f"{quote(USERS)} keeps its name")
            if old in declared:
                raise RuleError(f"the schema still declares {quote(old)}; take that out")
            if old in self._renamed_from.values():
                raise RuleError(f"another collection is renamed from {quote(old)}")
            self._renamed_from[name] = old
        except RuleError as error:
            self._mistake(("collections", name, "renamed_from"), str(error))

    def _index(self, value: Json, path: KeyPath) -> Index:
        fields, each = [], False
        if not isinstance(value, str):
            table = self._table(value, path, ["fields", "each"])
            fields, each = table.get("fields", []), table.get("each", False)
        elif _SHORT_INDEX.fullmatch(value):
            names = re.findall(r"(?:\\.|[^_])+", value)
            fields = [[re.sub(r"\\(.)", r"\1", name)] for name in names]
        if not isinstance(each, bool):
            self._mistake((*path, "each"), "must be true or false")
        if isinstance(fields, list) and fields and all(map(_is_path, fields)):
            index = tuple(map(tuple, fields))
            if len(set(index)) == len(index):
                return ((*index[0], EACH), *index[1:]) if each else index
        self._mistake(
            path,
            'an index is "field", "first_second", or a table with distinct field paths, '
            'such as fields = [["owner"], ["due", "day"]]',
        )
        return PRIMARY

    def _conditions(self, section: Json, rules: Rules) -> None:
        rules.conditions.update(self._table(section, ("conditions",)))
        for name in rules.conditions:
            try:
                if not name or not name.isprintable():
                    raise RuleError("a condition's name is plain text")
                check_named(name, rules.conditions)
            except RuleError as error:
                self._mistake(("conditions", name), str(error))
                self._told_of_conditions.add(str(error))

    def _groups(self, section: Json) -> dict[str, Group]:
        groups = {}
        for name, value in self._table(section, ("groups",)).items():
            path = ("groups", name)
            if not 0 < len(name.encode()) <= _LONGEST_NAME or not name.isprintable():
                self._mistake(path, f"a group's name is 1 to {_LONGEST_NAME} bytes of text")
            table = self._table(value, path, ["rules", "login"])
            if not isinstance(table.get("login", True), bool):
                self._mistake((*path, "login"), "must be true or false")
            rules = self._table(table.get("rules", {}), (*path, "rules"))
            groups[name] = Group(dict(rules), table.get("login"))
        return groups

    def _short_form(self, section: str, value: Json, rules: Rules) -> None:
        table = self._table(value, (section,), ["templates", "js"])
        for name, source in self._table(table.get("js", {}), (section, "js")).items():
            if name in rules.checks:
                self._mistake((section, "js", name), "another check has this name")
            rules.checks[name] = source
            self._check_paths[name] = (section, "js", name)
        path = (section, "templates", "whitelist")
        templates = self._table(table.get("templates", {}), path[:2], ["whitelist"])
        for place, template in enumerate(self._list(templates.get("whitelist", []), path)):
            group = rules.groups.setdefault(DEFAULT, Group())
            number = place + 1
            while f"whitelist_{number}" in group.rules:
                number += 1
            group.rules[f"whitelist_{number}"] = {"template": template}
            self._short_rules[DEFAULT, f"whitelist_{number}"] = (*path, place)

    def _compile(self, rules: Rules) -> list[Rule]:
        compiled = []
        for group, entry in rules.groups.items():
            for name, spec in entry.rules.items():
                try:
                    self._read_validator_file(spec)
                    short = (group, name) in self._short_rules
                    for rule in rules.compile(group, name):
                        if short and rule.template.collection and not rule.template.short_form:
                            raise RuleError("in the whitelist, start with horizon('name')")
                        compiled.append(rule)
                except RuleError as error:
                    if error.key in ("where", "check") and str(error) in self._told_of_conditions:
                        continue  # One mistake in a condition is not one more in each of its uses.
                    path = self._rule_path(group, name, error.key)
                    self._mistake(path, str(error), rule_label(group, name))
        for name, path in self._check_paths.items():
            try:
                rules.compile_check(name)
            except RuleError as error:
                self._mistake(path, str(error))
        return compiled

    def _read_validator_file(self, spec: Json) -> None:
        """The file wins. A saved schema carries its text, and so applies without it as well."""
        reference = spec.get("validator_file") if isinstance(spec, dict) else None
        if isinstance(reference, str) and (name := reference.rpartition("#")[0]):
            try:
                spec["validator_source"] = self._read_file(name)
            except (SetupError, OSError) as error:
                if "validator_source" not in spec:
                    raise RuleError(str(error), "validator_file") from None


def _is_path(value: Json) -> bool:
    names = value if isinstance(value, list) else []
    return (
        bool(names)
        and EACH not in names
        and all(isinstance(n, str) and n and n.isprintable() for n in names)
    )
