"""What the console shows of the collections, their shapes and the rules, as JSON."""

import math

from horizon_py.functions.project import Project
from horizon_py.query.indexes import EACH, Index
from horizon_py.query.values import Doc, Json
from horizon_py.rules.compile.rule import KEYS, Rule
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.model.constraints import Constraints, Reference
from horizon_py.rules.model.masks import ALL
from horizon_py.rules.model.patterns import (
    Anything,
    ArrayOf,
    Either,
    Fields,
    Literal,
    Optional,
    Pattern,
    Typed,
)
from horizon_py.ruletools.check.check import check_stored
from horizon_py.schema.stored import from_stored
from horizon_py.store.base import USERS, Metadata

_ACTIONS = ("create", "update", "delete")


def schema_report(metadata: Metadata, ruleset: Ruleset) -> Doc:
    names = sorted(metadata.collections, key=lambda name: (name == USERS, name))
    collections = [
        _collection(name, metadata.collections[name], ruleset.constraints.get(name, Constraints()))
        for name in names
    ]
    groups = [
        {
            "name": name,
            "login": group.login is not False,
            "rules": [{"name": n, "keys": _keys(group.rules[n])} for n in sorted(group.rules)],
        }
        for name, group in sorted(from_stored(metadata.rules).groups.items())
    ]
    return {"collections": collections, "groups": groups}


def _collection(name: str, indexes: frozenset[Index], constraints: Constraints) -> Doc:
    return {
        "name": name,
        "indexes": sorted(map(_index_text, indexes)),
        "unique": sorted(map(_index_text, constraints.unique)),
        "references": list(map(_reference, constraints.references)),
        "shape": constraints.shape and _input(constraints.shape),
    }


def _reference(reference: Reference) -> Doc:
    """An array's items are `labels[]`, as in an index, so the array is not taken for one id."""
    *outer, name = reference.path
    path = [*outer, f"{name}[]" if reference.each else name]
    return {"path": path, "to": reference.to, "on_delete": reference.on_delete}


def _index_text(index: Index) -> str:
    return ", ".join(".".join(path).replace(f".{EACH}", "[]") for path in index)


def _input(pattern: Pattern) -> Doc:
    """What a form needs to know of a value. `json` is for whatever no plain input can hold."""
    found: Doc = {"kind": "json"}
    if isinstance(pattern, Optional):
        return _input(pattern.inner) | {"optional": True}
    if isinstance(pattern, Typed):
        bounds = {"min": pattern.low, "max": pattern.high}
        found = {"kind": pattern.kind} | {k: n for k, n in bounds.items() if math.isfinite(n)}
    elif isinstance(pattern, Fields):
        fields = [(name, _input(inner)) for name, inner in pattern.fields.items()]
        found = {"kind": "object", "fields": fields, "open": pattern.open}
    elif isinstance(pattern, ArrayOf):
        found = {"kind": "array", "item": _input(pattern.item)}
    elif isinstance(pattern, Literal):
        found = {"kind": "choice", "choices": [pattern.value]}
    elif isinstance(pattern, Either):
        others = [one for one in pattern.options if not _is_null(one)]
        if len(others) == 1 and not isinstance(others[0], Literal):
            found = _input(others[0]) | {"nullable": len(pattern.options) > 1}
        elif all(isinstance(one, Literal) for one in others):
            choices = [one.value for one in pattern.options if isinstance(one, Literal)]
            found = {"kind": "choice", "choices": choices}
    return found | {"text": str(pattern)}


def _is_null(pattern: Pattern) -> bool:
    return isinstance(pattern, Literal) and pattern.value is None


def _keys(spec: Json) -> list[tuple[str, Json]]:
    """A rule's keys in the manual's order. Another program may have stored anything."""
    if not isinstance(spec, dict):
        return [("unreadable", spec)]
    known = [key for key in KEYS if key in spec]
    return [(key, spec[key]) for key in (*known, *sorted(spec.keys() - KEYS.keys()))]


def rules_report(metadata: Metadata, ruleset: Ruleset, project: Project | None) -> Doc:
    """It blocks for as long as `check` takes. A rule comes once for each of its templates."""
    stored = from_stored(metadata.rules)
    return {
        "rules": [_rule(rule) for rule in ruleset.rules],
        "warnings": [
            {"rule": found.rule, "kind": found.kind, "message": found.message}
            for found in check_stored(metadata, project)
        ],
        "conditions": sorted(stored.conditions.items()),
        "checks": sorted(stored.checks.items()),
        "default_is_everyone": not ruleset.horizon_dialect,
    }


def _rule(rule: Rule) -> Doc:
    """`actions` says of each that the rule is about whether it is so without any condition."""
    template = rule.template
    plain = rule.where is True and rule.validator is None and rule.fields == ALL
    actions = {}
    if read := template.read:
        actions["read"] = plain and not read.steps and rule.limit is None
    if write := template.write:
        for action in filter(rule.effects.__contains__, _ACTIONS):
            whole = plain and _takes_all(write.document, action)
            if action != "delete":
                whole = whole and rule.check is True and "set" not in rule.spec
            if action == "update":
                whole = whole and (rule.on is None or "update" in rule.on)
            actions[action] = whole
    return {
        "label": rule.label,
        "group": rule.group,
        "name": rule.name,
        "deny": rule.deny,
        "collection": template.collection,
        "actions": actions,
        "calls": template.call is not None,
        "keys": _keys(rule.spec),
    }


def _takes_all(pattern: Pattern, action: str) -> bool:
    if isinstance(pattern, Fields):
        only_id = all(n == "id" and isinstance(p, Anything) for n, p in pattern.fields.items())
        return only_id and (pattern.open or action == "delete")
    return isinstance(pattern, Anything)
