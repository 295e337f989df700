"""What the rules let a caller write."""

from collections import Counter

from tests.model.conditions import Scope, holds
from tests.model.read_rules import passes, rules_of, shows
from tests.model.readable import blind_values, pulls_split_items
from tests.model.syntax import Call, WriteTemplate
from tests.model.templates import covers_write
from tests.model.values import ABSENT, equal, get, key, kind, leaves, within
from tests.model.writes import Failed, written

NOW = {"$reql_type$": "TIME", "epoch_time": -1, "timezone": "+00:00"}


def changed_paths(old, new):
    before, after = leaves(old or {}), leaves(new or {})
    paths = (before.keys() | after.keys()) - {"id"}
    return [p for p in paths if not equal(before.get(p, ABSENT), after.get(p, ABSENT))]


def overlaps(path, listed):
    """A value that is no object takes the place of all that could be inside it."""
    return within(path, listed) or any(within(other, [path]) for other in listed)


def writable(rule, path):
    return shows(rule, path) and not overlaps(path, rule.get("hide", []))


def _items(doc, path):
    value = get(doc, path)
    return [key(item) for item in value] if kind(value) == "array" else []


def _only_grows(small, large, path):
    was = get(small, path)
    if kind(get(large, path)) != "array" or not (kind(was) == "array" or was in (None, ABSENT)):
        return False
    rest = iter(_items(large, path))
    return all(item in rest for item in _items(small, path))


def _operator(value):
    names = value.keys() if kind(value) == "object" else ()
    return next((name for name in ("push", "pull") if f"$hz_{name}$" in names), None)


def _effects(old, new, blind):
    """Every name that an allow rule's `on` may give this write."""
    if old is None or new is None:
        return {"create" if old is None else "delete"}
    paths = changed_paths(old, new)
    pushes = all(_only_grows(old, new, path) for path in paths)
    pulls = all(kind(get(new, p)) == "array" and _only_grows(new, old, p) for p in paths)
    operators = set(map(_operator, blind.values()))
    pushes, pulls = pushes and operators <= {"push"}, pulls and operators <= {"pull"}
    return {"update", *["push"] * pushes, *["pull"] * pulls}


def _denied_effects(rule, old, new, blind):
    """With `fields`, a push or a pull counts only in one of them."""
    if old is None or new is None:
        return _effects(old, new, blind)
    effects = {"update"}
    for path, value in blind.items():
        if overlaps(path, rule.get("fields", [path])):
            effects.add(_operator(value))
            effects.update(["pull", *["push"] * bool(value)] if kind(value) == "array" else [])
    for path in changed_paths(old, new):
        if not overlaps(path, rule.get("fields", [path])):
            continue
        before, after = Counter(_items(old, path)), Counter(_items(new, path))
        effects.update(["push"] * bool(after - before), ["pull"] * bool(before - after))
    return effects


def _preset(value, caller):
    if not isinstance(value, Call):
        return value
    if value.name == "userId":
        return caller.context["id"]
    return NOW if value.name == "now" else caller.attribute(value)


def preset_values(rule, caller):
    return {name: _preset(value, caller) for name, value in rule.get("set", {}).items()}


def _allowed(rule, old, new, named, blind, scope):
    """The document that this rule would store, in a list. An empty list if it refuses."""
    presets = preset_values(rule, scope.caller)
    if new is not None:
        if ABSENT in presets.values() or any(within(path, presets) for path in named):
            return []
        new = new | presets
    touched = named + [
        path for path in changed_paths(old, new) if new is None or not within(path, presets)
    ]
    removes = getattr(rule["template"], "verb", None) == "remove" or "delete" in rule.get("on", [])
    if not (new is None and removes) and not all(writable(rule, path) for path in touched):
        return []
    own = new and old and {n: v for n, v in new.items() if n not in presets}
    effects = _effects(old, own | {n: old[n] for n in presets if n in old} if own else new, blind)
    where = rule.get("where", True)
    allowed = (
        effects & set(rule.get("on", effects))
        and (old is None or holds(where, old, scope))
        and (new is None or holds(rule.get("check", where), new, scope))
        and passes(rule, scope.caller, old, new)
    )
    return [new] if allowed else []


def _denies(rule, old, new, named, blind, scope):
    if "on" in rule and not _denied_effects(rule, old, new, blind) & set(rule["on"]):
        return False
    touched = named + changed_paths(old, new)
    if "fields" in rule and not any(overlaps(path, rule["fields"]) for path in touched):
        return False
    if not passes(rule, scope.caller, old, new):
        return False
    if "where" not in rule and "check" not in rule:
        return True
    where = rule.get("where", False)
    return (old is not None and holds(where, old, scope)) or (
        new is not None and holds(rule.get("check", where), new, scope)
    )


def messages(world, caller, verb, sent):
    """What a refusal of this write may add."""
    own = [rule for rules in rules_of(world.rules, caller) for rule in rules if "message" in rule]
    return [rule["message"] for rule in own if covers_write(rule["template"], verb, sent, caller)]


def judge_write(world, caller, verb, sent):
    """The document that is stored afterwards, or None. Raises `Failed`.

    A write that would fail anyway may be refused as well, so `Failed` lists both codes.
    """
    allowing, denying = rules_of(world.rules, caller)
    denying = [rule for rule in denying if isinstance(rule["template"], WriteTemplate)]
    covering = [rule for rule in allowing if covers_write(rule["template"], verb, sent, caller)]
    if not covering or any(rule.keys() == {"template", "deny"} for rule in denying):
        raise Failed("not_permitted")
    old = world.tables["docs"].get(key(sent["id"]))
    if verb == "remove" and old is None:
        if all("validator" in rule for rule in covering):
            raise Failed("document_missing")
        return None
    try:
        new = written(verb, old, sent)
    except Failed as failure:
        raise Failed(*failure.args, "not_permitted") from None
    named = [path for path in leaves(sent) if path != "id"]
    scope = Scope(world, caller, old=old)
    blind = blind_values(world, caller, old, sent) if old and new else {}
    if pulls_split_items(world, caller, blind):
        raise Failed("not_permitted")
    for rule in sorted(covering, key=lambda rule: "validator" in rule):
        for result in _allowed(rule, old, new, named, blind, scope):
            refusing = scope.negated()
            if not any(_denies(deny, old, result, named, blind, refusing) for deny in denying):
                return result
    raise Failed("not_permitted")
