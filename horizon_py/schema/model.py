"""A schema as plain data: what a file declares, or what a store holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Final

from horizon_py.query.indexes import Index
from horizon_py.query.values import Json
from horizon_py.rules.compile.rule import Rule, compile_rule
from horizon_py.rules.compile.ruleset import Check
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.expressions import RuleError
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.compile import compile_error

HORIZON_DIALECT: Final = "horizon-2.0"


@dataclass(frozen=True, slots=True)
class Group:
    """One table of `[groups]`, not compiled yet."""

    rules: dict[str, Json] = field(default_factory=dict)
    """The keys of each rule, by the rule's name."""
    login: bool | None = None


@dataclass(frozen=True, slots=True)
class Rules:
    """All of a schema that a store replaces in one step, not compiled yet."""

    groups: dict[str, Group]
    checks: dict[str, Json] = field(default_factory=dict)
    horizon_dialect: bool = False
    conditions: dict[str, Json] = field(default_factory=dict)
    """The text of each named condition."""
    constraints: dict[str, Json] = field(default_factory=dict)
    """The `shape`, `unique` and `references` of each collection that has some."""
    transactions: bool | None = None
    """The key of that name, which RethinkDB needs. None if a file does not have it."""

    def compile(self, group: str, name: str) -> list[Rule]:
        """Raises `RuleError`."""
        spec = self.groups[group].rules[name]
        rules = compile_rule(
            group, name, spec, horizon_dialect=self.horizon_dialect, named=self.conditions
        )
        if rules[0].validator and (problem := compile_error(rules[0].validator)):
            raise RuleError(problem, "validator" if "validator" in spec else "validator_file")
        return rules

    def compile_check(self, name: str) -> Check:
        """Raises `RuleError`."""
        source = self.checks[name]
        if not isinstance(source, str):
            raise RuleError('a check is a string, such as "function(user, doc) { return true }"')
        validator = Validator(f"the check {name!a}", source, None, self.horizon_dialect)
        if problem := compile_error(validator):
            raise RuleError(problem)
        return Check(name, validator)


@dataclass(frozen=True, slots=True)
class Schema:
    """A file whose rules and constraints all compile."""

    collections: dict[str, frozenset[Index]]
    """With `users` and the indexes that constraints imply, and without the primary index."""
    rules: Rules
    compiled: Sequence[Rule]
    locate: Callable[[Rule, str | None], str]
    """Where a rule, or one of its keys, stands: the file's name and the line."""
    constraints: dict[str, Constraints]
    renamed_from: dict[str, str]
    """The earlier name of each collection that gives one."""
    locate_key: Callable[..., str]
    """Where any key stands, as in `locate_key("collections", "tasks", "shape")`."""
