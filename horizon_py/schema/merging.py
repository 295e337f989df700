"""The rules that result when a file meets those in a store."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from horizon_py.query.values import Json
from horizon_py.rules.model.principal import ADMIN
from horizon_py.schema.model import Group, Rules
from horizon_py.schema.stored import compile_rules
from horizon_py.store.base import ADMIN_GROUP

_WHILE_RENAMING = "hz_renaming_"


def resulting_rules(old: Rules, given: Rules, renamed_from: Mapping[str, str]) -> Rules:
    """`given` laid over `old`: it adds and changes, and removes nothing."""
    groups = {
        name: Group(
            {n: s for n, s in g.rules.items() if not n.startswith(_WHILE_RENAMING)}, g.login
        )
        for name, g in old.groups.items()
    }
    for name, group in given.groups.items():
        kept = groups.get(name, Group())
        login = kept.login if group.login is None else group.login
        groups[name] = Group(kept.rules | group.rules, False if login is False else None)
    groups.setdefault(ADMIN, Group(ADMIN_GROUP["rules"]))
    new_name = {was: name for name, was in renamed_from.items()}
    constraints = {new_name.get(n, n): _renamed(s, new_name) for n, s in old.constraints.items()}
    for name, spec in given.constraints.items():
        constraints[name] = _merged(constraints.get(name), spec)
    checks, conditions = old.checks | given.checks, old.conditions | given.conditions
    wanted = old.transactions if given.transactions is None else given.transactions
    return Rules(groups, checks, given.horizon_dialect, conditions, constraints, wanted or None)


def rules_while_renaming(old: Rules, new_names: Collection[str]) -> Rules:
    """`old`, with these names shut to each group that it would let in.

    A rule for every collection would reach the rows under their new name, while the deny rules
    that held it back still know only the old one.
    """
    groups = dict(old.groups)
    for rule in compile_rules(old)[0].rules if new_names else ():
        if rule.deny or rule.group == ADMIN or rule.template.only_calls:
            continue
        denies = {
            f"{_WHILE_RENAMING}{name}_{how}": {
                "template": f"collection('{name}').{how}()",
                "deny": True,
            }
            for name in new_names
            for how in ("anyRead", "anyWrite")
            if rule.template.collection in (None, name)
        }
        groups[rule.group] = replace(groups[rule.group], rules=groups[rule.group].rules | denies)
    return replace(old, groups=groups)


def _renamed(spec: Json, new_name: Mapping[str, str]) -> Json:
    try:
        references = {
            field: target | {"to": new_name.get(target["to"], target["to"])}
            for field, target in spec["references"].items()
        }
    except (AttributeError, KeyError, TypeError):
        return spec  # It has no references, or is another program's and will not compile.
    return spec | {"references": references}


def _merged(old: Json, given: Json) -> Json:
    if not isinstance(old, dict):
        return given
    merged = old | given
    if isinstance(old.get("unique"), list) and "unique" in given:
        merged["unique"] = given["unique"] + [u for u in old["unique"] if u not in given["unique"]]
    if isinstance(old.get("references"), dict) and "references" in given:
        merged["references"] = old["references"] | given["references"]
    return merged
