"""Which of the fields that a write names its author cannot be sure to read."""

from tests.model import reads
from tests.model.conditions import Scope, holds
from tests.model.read_rules import read_rules, shows
from tests.model.syntax import EVERYTHING
from tests.model.templates import matches
from tests.model.values import around, equal, get, kind, leaves, sortable, within


def _finds(rule, doc, sent, caller):
    """Whether the rule covers a read that finds the document without a guess."""
    template = rule["template"]
    if template == EVERYTHING or not template.steps:
        return True
    steps = template.steps
    if steps.keys() - {"find", "find_all", "order"}:
        return False
    if not all(sortable(get(doc, path)) for path in reads.picking_paths(steps)):
        return False
    [pins] = reads.lookups(steps)
    if "id" not in pins and ("find" in steps or "limit" in rule):
        return False
    return all(
        equal(get(sent, path), doc[path]) if pin == EVERYTHING else matches(pin, doc[path], caller)
        for path, pin in pins.items()
    )


def blind_values(world, caller, doc, sent):
    """What the write gives for each such field."""
    allowing, denying = read_rules(world, caller, "docs")
    scope = Scope(world, caller)
    sure = [
        rule
        for rule in allowing
        if rule.get("limit") != 0
        and "validator" not in rule
        and _finds(rule, doc, sent, caller)
        and holds(rule.get("where", True), doc, scope)
    ]
    denying = [rule for rule in denying if holds(rule.get("where", True), doc, scope.negated())]

    def is_readable(path):
        denied = [field for rule in denying for field in rule.get("fields", [path])]
        hidden = [field for rule in sure for field in rule.get("hide", [])]
        parts = [path, *(field for field in hidden if within(field, [path]))]
        is_shown = all(any(shows(rule, part) for rule in sure) for part in parts)
        return is_shown and not within(path, denied) and not around(path, denied)

    given = leaves(sent).items()
    return {path: value for path, value in given if path != "id" and not is_readable(path)}


def pulls_split_items(world, caller, blind):
    """Whether it pulls objects out of an array of whose items some rule shows only a part."""
    rules = [rule for rules in read_rules(world, caller, "docs") for rule in rules]
    masks = [rule.get("fields", []) + rule.get("hide", []) for rule in rules]
    return any(
        kind(item) in ("object", "array") and around(path, mask) and not within(path, mask)
        for path, value in blind.items()
        if kind(value) == "object"
        for item in value.get("$hz_pull$", [])
        for mask in masks
    )
