"""Where a schema contradicts itself. `check`, apply and start-up all warn of these.

The other warnings of `check` are about a design that may be meant. These are slips, such as a
misspelt field in `hide`, and most of them leave something unguarded without a sign.
"""

import re
from collections.abc import Iterator

from horizon_py.errors import quote
from horizon_py.functions.project import Project
from horizon_py.query.values import ID, Json
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.model.expressions import did_you_mean
from horizon_py.rules.model.masks import only, union
from horizon_py.rules.model.patterns import options_of, patterns_at
from horizon_py.ruletools.check import mentions
from horizon_py.ruletools.check.design import Design, documents, verbs
from horizon_py.ruletools.check.findings import Finding, about
from horizon_py.ruletools.check.hooks import atomic_code, filled_fields, hooks_of
from horizon_py.ruletools.check.mentions import Mention, Tested
from horizon_py.ruletools.check.misfits import Misfit, misfits
from horizon_py.ruletools.check.read_traps import partial_aggregate
from horizon_py.ruletools.check.shapes import FieldOf, Shapes
from horizon_py.ruletools.pattern_parts import required_paths
from horizon_py.ruletools.printing import path_text

_USES_A_NAMED_CONDITION = re.compile(r"\bis\s*\(")
_BEFORE_HOOKS = ("template", "check", "fields")
"""The keys of a write rule that judge a document as it was sent."""


def find_mistakes(design: Design, project: Project | None) -> list[Finding]:
    """`project` is None where the hooks are not known. They may then do anything."""
    shapes = Shapes(design.indexes, {name: design.constraints(name) for name in design.indexes})
    told: set[Misfit] = set()
    found = [
        *_of_collections(design, shapes),
        *_of_conditions(design, shapes, told),
        *_of_rules(design, shapes, project, told),
        *(_of_hooks(project, shapes) if project else ()),
        *(_without_transactions(project) if project and not design.has_transactions else ()),
    ]
    for rule in design.rules:
        for kind, message in (
            ("unknown-function", _unknown_function(rule, project)),
            ("missing-field", _missing_field(design, rule, project)),
            ("partial-aggregate", partial_aggregate(design, rule)),
        ):
            if message:
                found.append(about(rule, kind, message))
    return list(dict.fromkeys(found))


def _of_collections(design: Design, shapes: Shapes) -> Iterator[Finding]:
    for name, indexes in sorted(design.indexes.items()):
        for key, mention in mentions.in_collection(name, indexes, design.constraints(name), shapes):
            keys = ("collections", name, key)
            for kind, message in misfits(mention, shapes):
                yield Finding("", kind, ".".join(keys), message, keys)


def _of_conditions(design: Design, shapes: Shapes, told: set[Misfit]) -> Iterator[Finding]:
    """Adds each misfit to `told`, so that what uses the condition does not repeat it."""
    named = design.conditions
    for name in sorted(named, key=lambda name: (_uses_named(named[name]), name)):
        for mention in mentions.in_named_condition(name, named, shapes):
            for misfit in misfits(mention, shapes):
                if not (misfit in told and _uses_named(named[name])):
                    told.add(misfit)
                    label = f"conditions.{path_text((name,))}"
                    yield Finding("", misfit.kind, label, misfit.message, ("conditions", name))


def _of_rules(
    design: Design, shapes: Shapes, project: Project | None, told: set[Misfit]
) -> Iterator[Finding]:
    tables: dict[tuple[str, str], list[Rule]] = {}
    for rule in design.rules:
        tables.setdefault((rule.group, rule.name), []).append(rule)
    for rule in design.rules:
        for key, mention in mentions.in_rule(rule, tables[rule.group, rule.name], shapes):
            if key in _BEFORE_HOOKS and _is_for_a_hook(mention, rule, shapes, project):
                continue
            for misfit in misfits(mention, shapes):
                if not (misfit in told and _uses_named(rule.spec[key])):
                    yield about(rule, misfit.kind, f"in `{key}`, {misfit.message}")


def _of_hooks(project: Project, shapes: Shapes) -> Iterator[Finding]:
    fills = dict(project.fills)
    for place, label, collection in hooks_of(project):
        # A project keeps `fills` by collection, so they are told of once, at its first hook.
        for key, mention in mentions.in_hook(collection, fills.pop(collection, ()), shapes):
            for kind, message in misfits(mention, shapes):
                yield Finding(place, kind, label, f"in `{key}`, {message}" if key else message)


def _without_transactions(project: Project) -> Iterator[Finding]:
    message = (
        "it is atomic, so on RethinkDB it always fails. "
        "Put `transactions = true` at the top of the schema"
    )
    return (Finding(at, "no-transactions", label, message) for at, label in atomic_code(project))


def _uses_named(text: Json) -> bool:
    return isinstance(text, str) and bool(_USES_A_NAMED_CONDITION.search(text))


def _is_for_a_hook(mention: Mention, rule: Rule, shapes: Shapes, project: Project | None) -> bool:
    """Whether it is about a field that the rule takes, and that a hook may convert or take out."""
    field = mention.field if isinstance(mention, Tested) else mention
    name = rule.template.collection
    if not isinstance(field, FieldOf) or not name or filled_fields(project, name) is not None:
        return False
    taken = {path[:1] for document in documents(rule) for path in document.paths()}
    return field.route[:1] in taken and field.shape is shapes.of([name])


def _unknown_function(rule: Rule, project: Project | None) -> str | None:
    name = rule.template.call and rule.template.call.name
    # With no function at all, they are probably in a file that `mount` names.
    if not name or not project or not project.functions or name in project.functions:
        return None
    return f"there is no function {quote(name)}; {did_you_mean(name, sorted(project.functions))}"


def _missing_field(design: Design, rule: Rule, project: Project | None) -> str | None:
    """The rule is for whole documents, and none that it allows has all that the shape requires."""
    name = rule.template.collection
    whole = rule.effects == {"create"} or verbs(rule) <= {"store", "replace"}
    shape = design.constraints(name).shape
    if rule.deny or not (name and shape and whole and documents(rule)):
        return None
    if (filled := filled_fields(project, name)) is None:
        return None
    supplied = union(rule.presets.mask, only([ID, *filled]))
    lacking = [
        [
            path
            for path in sorted(required_paths(option))
            if not supplied.touches(path)
            and not (patterns_at(document, path) and rule.fields.touches(path))
        ]
        for option in options_of(shape)
        for document in documents(rule)
    ]
    if not (fewest := min(lacking, key=len)):
        return None
    names = " and ".join(quote(".".join(path)) for path in fewest)
    return (
        f"no write can pass: the shape of {quote(name)} requires {names}, which the rule neither "
        "takes nor sets; add that to the template or `set`, make it optional() in the shape, or "
        "name it in a hook's `fills`"
    )
