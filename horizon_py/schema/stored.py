"""Rules in the form that a store keeps, which is Horizon 2.0's with additions.

Horizon 2.0 may share the database. It reads `template` and `validator` of each entry in a group's
`rules` and ignores all else, so it would take a filter for no filter and a deny rule for an allow
rule. Such rules are kept under another key, where it does not look. So is every rule that would let
it write past a constraint or past the journal of transactions, an admin's too.
"""

from horizon_py.errors import quote
from horizon_py.query.values import Doc, Json
from horizon_py.rules.compile.constraint_syntax import compile_constraints
from horizon_py.rules.compile.rule import Rule, rule_label
from horizon_py.rules.compile.ruleset import Check, Ruleset
from horizon_py.rules.compile.template_syntax import EVERY_REQUEST
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.expressions import RuleError
from horizon_py.rules.model.principal import ADMIN
from horizon_py.rules.model.validator import Validator
from horizon_py.schema.formats import format_of
from horizon_py.schema.model import HORIZON_DIALECT, Group, Rules
from horizon_py.store.base import StoredRules

_SHARED = "rules"
_OURS = "horizon_py_rules"
_UNREADABLE = {"deny": True}


def to_stored(rules: Rules) -> StoredRules:
    ruleset, _ = compile_rules(rules)
    # Horizon 2.0 would also miss whatever holds an allow rule back.
    denied = {r.template.collection for r in ruleset.rules if r.deny and not r.template.only_calls}
    all_held_back = bool(ruleset.checks or ruleset.shut_out or None in denied)
    # Removing a parent can break a reference as surely as writing a child.
    constrained = {ref.to for own in ruleset.constraints.values() for ref in own.references}
    constrained |= ruleset.constraints.keys()

    def is_safe(rule: Rule) -> bool:
        collection = rule.template.collection
        if rule.template.write and rules.transactions:
            return False
        if rule.template.write and constrained and collection in (None, *constrained):
            return False
        held_back = all_held_back or collection in denied or (collection is None and bool(denied))
        return rule.known_to_horizon and (rule.group == ADMIN or not held_back)

    shared = {(rule.group, rule.name) for rule in ruleset.rules}
    shared -= {(rule.group, rule.name) for rule in ruleset.rules if not is_safe(rule)}
    rows = []
    for name in sorted(rules.groups):
        group = rules.groups[name]
        row: Doc = {"id": name, _SHARED: {}}
        for rule_name, spec in group.rules.items():
            row.setdefault(_SHARED if (name, rule_name) in shared else _OURS, {})[rule_name] = spec
        if group.login is False:
            row["login"] = False
        rows.append(row)
    parts = {"checks": rules.checks, "conditions": rules.conditions}
    options: Doc = {k: v for k, v in (parts | {"collections": rules.constraints}).items() if v}
    if (needed := format_of(rules, ruleset.rules)) > 1:
        options["format"] = needed
    if rules.transactions:
        options["transactions"] = True
    if rules.horizon_dialect:
        options["dialect"] = HORIZON_DIALECT
    return StoredRules(rows, options)


def from_stored(stored: StoredRules) -> Rules:
    """Any program may have written the rows. What cannot be read restricts, and never allows."""
    groups = {}
    for row in stored.groups:
        if not isinstance(row.get("id"), str):
            continue
        shared, ours = row.get(_SHARED), row.get(_OURS, {})
        rules = dict(shared) if isinstance(shared, dict) else {}
        rules |= ours if isinstance(ours, dict) else {_OURS: _UNREADABLE}
        groups[row["id"]] = Group(rules, None if row.get("login", True) is True else False)
    options: Doc = {"dialect": HORIZON_DIALECT} if stored.options is None else stored.options
    checks: Json = options.get("checks", {})
    checks = checks if isinstance(checks, dict) else {"checks": None}
    conditions, constraints = options.get("conditions", {}), options.get("collections", {})
    if not isinstance(constraints, dict):
        # There is no telling which collections they were for, so a check that fails binds all.
        checks, constraints = checks | {"collections": None}, {}
    conditions = conditions if isinstance(conditions, dict) else {}
    is_horizon = options.get("dialect") == HORIZON_DIALECT
    transactions = True if options.get("transactions") else None
    return Rules(groups, checks, is_horizon, conditions, constraints, transactions)


def compile_rules(rules: Rules) -> tuple[Ruleset, list[str]]:
    """The ruleset, and a line for the log about each part that does not compile."""
    compiled: list[Rule] = []
    checks, problems = [], []
    for group in sorted(rules.groups):
        for name, spec in sorted(rules.groups[group].rules.items()):
            try:
                compiled += rules.compile(group, name)
            except RuleError as error:
                denies = isinstance(spec, dict) and spec.get("deny", False) is not False
                if denies:
                    compiled.append(Rule(group, name, _UNREADABLE, EVERY_REQUEST, deny=True))
                effect = "denies every request of its group" if denies else "allows nothing"
                problems.append(f"{rule_label(group, name)} does not compile and {effect}: {error}")
    for name in sorted(rules.checks):
        try:
            checks.append(rules.compile_check(name))
        except RuleError as error:
            checks.append(Check(name, Validator(quote(name), "() => false")))
            problems.append(f"The check {quote(name)} does not compile and always fails: {error}")
    constraints = {}
    for name, spec in sorted(rules.constraints.items()):
        try:
            constraints[name] = compile_constraints(spec)
        except RuleError as error:
            constraints[name] = Constraints(unreadable=True)
            problems.append(f"collections.{name} does not compile and takes no document: {error}")
    shut_out = [name for name, group in rules.groups.items() if group.login is False]
    dialect = rules.horizon_dialect
    ruleset = Ruleset(compiled, checks, shut_out, horizon_dialect=dialect, constraints=constraints)
    return ruleset, problems


def load_rules(stored: StoredRules) -> tuple[Ruleset, list[str]]:
    return compile_rules(from_stored(stored))
