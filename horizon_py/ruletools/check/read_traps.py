"""Read rules that show more than they seem to, or hide what a write then erases."""

from functools import reduce

from horizon_py.query.requests import AGGREGATES
from horizon_py.query.values import ID, Path
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.model.conditions import AllOf, AnyOf, Condition, Test, fields_read
from horizon_py.rules.model.masks import ALL, NONE, Mask, complement, intersection, only, union
from horizon_py.rules.model.patterns import Fields, Items, Literal
from horizon_py.rules.model.principal import ADMIN, Attribute
from horizon_py.rules.model.templates import ReadTemplate
from horizon_py.ruletools.check.design import BEFORE, Design, documents, share_users, verbs
from horizon_py.ruletools.pattern_parts import at_path, is_free, may_overlap, required_paths
from horizon_py.ruletools.printing import path_text, toml_text

_OF_A_FIELD = ("max", "min", "sum", "avg")


def aggregate_leak(design: Design, rule: Rule) -> str | None:
    """A rule gives no rows, and yet an aggregate gives the value of one."""
    read = rule.template.read
    functions = [name for name in _OF_A_FIELD if name in rule.aggregate]
    if rule.limit != 0 or read is None or not functions or rule.group == ADMIN:
        return None
    if rule.fields == only([ID]) or _is_for_own_rows(rule.where) or _shown_anyway(design, rule):
        return None
    field = next((name for name, _ in rule.fields.listed if name != "id"), None)
    field = "pay" if rule.fields.rest or field is None else field
    if _narrows_to_one_row(read):
        way = f"findAll({{id: …}}).{functions[0]}('{field}') gives any one row's value"
        fix = "or an exact template that cannot pick a row"
    elif rule.spec.get("aggregate") is True:
        way, fix = f"max('{field}') gives one row's value", "or list the others that you need"
    else:
        return None
    advice = 'write aggregate = ["count"]'
    if "fields" in rule.spec and not read.exact:
        # Counting under one filter after another would still spell out a listed field.
        advice += " and take out `fields`, which lets a count be filtered by them"
    return f"it gives no rows, but {way}; {advice}, {fix}"


def _narrows_to_one_row(read: ReadTemplate) -> bool:
    if not read.exact or "filter" in read.steps or read.steps.keys() & {"above", "below"}:
        return True
    clauses = listed.items if isinstance(listed := read.steps.get("find_all"), Items) else ()
    return any(is_free(id) for clause in clauses for id in at_path(clause, ID))


def _is_for_own_rows(where: Condition) -> bool:
    return any(
        isinstance(part, Test) and part.operand == Attribute("userId", ID)
        for part in _conjuncts(where)
    )


def _shown_anyway(design: Design, rule: Rule) -> bool:
    return any(
        other.limit != 0 and design.reaches(other, rule) and _shows_all_of(other, rule)
        for other in design.rules_on(rule.template.collection)
        if (read := other.template.read) and not read.steps
    )


def limit_lifted(design: Design, rule: Rule) -> str | None:
    """The largest limit of the covering rules holds for the rows of them all."""
    if not rule.limit or rule.template.read is None or rule.group == ADMIN:
        return None
    for other in design.rules_on(rule.template.collection):
        read = other.template.read
        if read is None or (other.limit is not None and other.limit <= rule.limit):
            continue
        if not share_users(rule, other) or _shows_all_of(other, rule):
            continue
        if _cover_one_read(rule.template.read, read, rule.limit):
            has = "no limit" if other.limit is None else f"limit = {other.limit}"
            return (
                f"{other.label} covers the same reads with {has}, which then holds for this "
                f"rule's rows too; give both limit = {rule.limit}, or templates that cover "
                "different reads"
            )
    return None


def partial_aggregate(design: Design, rule: Rule) -> str | None:
    """An aggregate is over the rows of the rules that allow it, and a fetch over those of all."""
    read = rule.template.read
    if read is None or not rule.spec.get("aggregate") or rule.limit == 0 or rule.group == ADMIN:
        return None
    readers = [other for other in design.rules_on(rule.template.collection) if other.template.read]
    for other in readers:
        if other.limit == 0 or not (design.reaches(other, rule) or design.reaches(rule, other)):
            continue
        if other.template.read is None or not _cover_one_read(read, other.template.read, 0):
            continue
        # The rules that are for all users who have both of these, and have all of `other`'s rows.
        wider = [
            each
            for each in readers
            if (design.reaches(each, rule) or design.reaches(each, other))
            and _has_the_rows_of(each, other)
        ]
        allowed = other.aggregate.union(*(each.aggregate for each in wider))
        if lacking := [name for name in AGGREGATES if name in rule.aggregate - allowed]:
            return (
                f"{other.label} shows more rows of the same reads but does not allow "
                f"{lacking[0]}(), which then leaves out rows that a fetch gives; give it "
                f"aggregate = {toml_text(rule.spec['aggregate'])} too, or if that is meant, move "
                "`aggregate` to a rule of its own with limit = 0"
            )
    return None


def _has_the_rows_of(wide: Rule, narrow: Rule) -> bool:
    alike = not wide.validator or wide.validator.source == narrow.spec.get("validator")
    return alike and _implies(narrow.where, wide.where)


def _shows_all_of(wide: Rule, narrow: Rule) -> bool:
    rows = not wide.validator and _implies(narrow.where, wide.where)
    return rows and union(wide.fields, narrow.fields) == wide.fields


def _conjuncts(condition: Condition) -> tuple[Condition, ...]:
    return condition.parts if isinstance(condition, AllOf) else (condition,)


def _implies(narrow: Condition, wide: Condition) -> bool:
    """In doubt, no."""
    if wide is True or narrow == wide or wide in _conjuncts(narrow):
        return True
    if isinstance(narrow, AnyOf):
        return all(_implies(part, wide) for part in narrow.parts)
    if isinstance(wide, AnyOf):
        return any(_implies(narrow, part) for part in wide.parts)
    return isinstance(wide, AllOf) and all(_implies(narrow, part) for part in wide.parts)


def _cover_one_read(one: ReadTemplate, other: ReadTemplate, limit: int) -> bool:
    """Whether both may cover a read of more than `limit` rows."""
    if None not in (one.watch, other.watch) and one.watch != other.watch:
        return False
    for fixed, rest in ((one, other), (other, one)):
        own = fixed.steps.get("limit")
        if "find" in fixed.steps or (isinstance(own, Literal) and own.value <= limit):
            return False
        if (fixed.exact or (own and not fixed.loose)) and not _names_all_of(fixed, rest):
            return False
    return all(may_overlap(one.steps[s], other.steps[s]) for s in one.steps.keys() & other.steps)


def _names_all_of(fixed: ReadTemplate, other: ReadTemplate) -> bool:
    """Whether a read that adds nothing to `fixed` has the steps and the keys that `other` needs."""
    keys = [
        listed.items[0].paths() if isinstance(listed := t.steps.get("find_all"), Items) else set()
        for t in (fixed, other)
    ]
    return fixed.steps.keys() >= other.steps.keys() and keys[0] >= keys[1]


def erases_hidden(design: Design, rule: Rule) -> str | None:
    """A user saves a whole document as they read it, without the fields that they never saw."""
    whole = sorted(verbs(rule) & {"store", "replace"}, reverse=True)
    if not whole or "update" not in rule.effects or (rule.on and "update" not in rule.on):
        return None
    shapes = [shape for shape in documents(rule) if at_path(shape, ID)]
    readers = _readers(design, rule)
    if not shapes or not readers:
        return None
    seen = reduce(union, (reader.fields for reader in readers))
    hiders = [reader for reader in readers if reader.fields != ALL]
    for deny in design.denials(rule, writing=False):
        if deny.fields != ALL and deny.where is True:
            seen = intersection(seen, complement(deny.fields))
            hiders.append(deny)
    # A write that lacks one of these is refused, and erases nothing.
    needed = fields_read(rule.check) | set.intersection(*map(required_paths, shapes))
    shape = design.constraints(rule.template.collection).shape
    needed |= required_paths(shape) if shape else set()
    kept = reduce(union, (seen, rule.presets.mask, only(needed)))
    lost = intersection(rule.fields, complement(kept))
    for path in sorted(_known_fields(design, rule) | set(_listed(lost))):
        if not lost.holds(path) or (shape and not at_path(shape, path)):
            continue
        if design.protects(rule, path, "update") or design.examines(rule, BEFORE, path):
            continue
        hider = next(r for r in hiders if r.fields.touches(path) == r.deny or r is hiders[-1])
        name = path_text(path)
        return (
            f"{hider.label} hides {name}, so a user who saves a document with {whole[0]}() as "
            f"they read it erases {name}; keep it out of this rule too, as with "
            f'hide = ["{".".join(path)}"], or allow update() instead'
        )
    is_open = any(not isinstance(shape, Fields) or shape.open for shape in shapes)
    if lost.rest and is_open and shape is None and not design.examines(rule, BEFORE):
        return (
            f"{hiders[0].label} shows only some fields, so a user who saves a document with "
            f"{whole[0]}() as they read it erases the others; give this rule the same `fields`, "
            "or allow update() instead"
        )
    return None


def _readers(design: Design, rule: Rule) -> list[Rule]:
    """The read rules that show the writer the documents which they may overwrite."""
    readers = [
        other
        for other in design.rules_on(rule.template.collection)
        if other.template.read and other.limit != 0 and design.reaches(other, rule)
    ]
    certain = [other for other in readers if _implies(rule.where, other.where)]
    exact = rule.where is not True and any(other.where == rule.where for other in certain)
    return certain if exact else readers


def _listed(mask: Mask, prefix: Path = ()) -> list[Path]:
    """The fields that the mask holds by name."""
    return [
        path
        for name, inner in mask.listed
        for path in ([(*prefix, name)] if inner == ALL else _listed(inner, (*prefix, name)))
        if inner != NONE
    ]


def _known_fields(design: Design, rule: Rule) -> set[Path]:
    """The fields that the schema says a document of the rule's collection can have."""
    shape = design.constraints(rule.template.collection).shape
    paths = shape.paths() if shape else set()
    for other in design.rules_on(rule.template.collection):
        paths |= {*other.presets.values, *_listed(other.fields)}
        paths.update(path for document in documents(other) for path in document.paths())
    return paths
