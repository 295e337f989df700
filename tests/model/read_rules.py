"""What the rules let a caller read."""

import math
from dataclasses import dataclass, field, replace

from tests.model import reads
from tests.model.conditions import Scope, decided, still_holds
from tests.model.syntax import EVERYTHING, ReadTemplate
from tests.model.templates import covers_read
from tests.model.values import VERSION, around, cut, equal, key, part_of, within

ADMIN_RULES = {("admin", "everything"): {"template": EVERYTHING}}


@dataclass
class Verdict:
    """A read must fail if `answer` is None, and may where its limit leaves the rows open."""

    asked: tuple = field(compare=False, repr=False)
    """The world and the caller."""
    answer: reads.Answer | None = None
    may_fail: bool = True
    why: str = "not covered"
    rows: list = field(default_factory=list)
    """Every row that may be sent, whatever the limit."""
    whole: list = field(default_factory=list)
    """The ids of those that have no field hidden, and so may carry their version."""


def rules_of(rules, caller):
    """The caller's allow rules and deny rules, by group and name, with any() last."""
    rules = rules | ADMIN_RULES
    names = sorted(rules, key=lambda name: (rules[name]["template"] == EVERYTHING, name))
    own = [rules[name] for group in caller.groups for name in names if name[0] == group]
    allowing = [rule for rule in own if "deny" not in rule]
    if "admin" in caller.groups:
        return allowing, []
    return allowing, [rule for rule in own if "deny" in rule]


def passes(rule, caller, *docs):
    return "validator" not in rule or rule["validator"].holds(caller.context, *docs)


def shows(rule, path):
    return within(path, rule.get("fields", [path])) and not within(path, rule.get("hide", []))


def _covers(rule, denied_fields, way, options, caller):
    template = rule["template"]
    if not covers_read(template, way, options, caller):
        return False
    if "aggregate" in options and template != EVERYTHING:
        allowed = rule.get("aggregate", [])
        if allowed is not True and options["aggregate"][0] not in allowed:
            return False
    steps = {} if template == EVERYTHING else template.steps
    only_counts = rule.get("limit") == 0 and "fields" not in rule
    if only_counts and "filter" in options and "filter" not in steps:
        return False
    picking = set(reads.picking_paths(options))
    tests_a_row = picking > {"id"} and not picking <= set(reads.picking_paths(steps))
    if only_counts and "aggregate" in options and tests_a_row:
        return False
    used = [path for path in reads.used_paths(options) if path not in reads.used_paths(steps)]
    used += [] if "filter" in steps else reads.filtered_paths(options)
    hidden = rule.get("hide", []) + denied_fields
    return all(
        shows(rule, path) and not within(path, hidden) and not around(path, hidden)
        for path in used
        if path != "id"
    )


def visible_part(doc, admitting, denied):
    def shown(path):
        return not within(path, denied) and any(shows(rule, path) for rule in admitting)

    hidden = [path for rule in admitting for path in rule.get("hide", [])]
    whole = not denied and all(map(shown, ["a field that no rule names", *hidden]))
    return cut(doc, shown), whole


def read_rules(world, caller, collection):
    def about_it(rule):
        template = rule["template"]
        is_read = isinstance(template, ReadTemplate)
        return template.collection == collection if is_read else template == EVERYTHING

    return (list(filter(about_it, rules)) for rules in rules_of(world.rules, caller))


def selected(doc, allowing, denying, scope):
    """The rules whose `where` holds, and the fields that are denied. No rules if the row is."""
    denials = [
        rule
        for rule in denying
        if still_holds(rule.get("where", True), doc, scope.negated())
        and passes(rule, scope.caller, doc)
    ]
    if any("fields" not in rule for rule in denials):
        return [], []
    selecting = [rule for rule in allowing if still_holds(rule.get("where", True), doc, scope)]
    return selecting, [path for rule in denials for path in rule["fields"]]


def may_see(world, caller, collection, row):
    """Whether the row shows no more of its document than the rules do, whatever their templates."""
    if (doc := world.tables[collection].get(key(row["id"]))) is None:
        return False
    allowing, denying = read_rules(world, caller, collection)
    selecting, denied = selected(doc, allowing, denying, Scope(world, caller))
    admitting = [r for r in selecting if r.get("limit") != 0 and passes(r, caller, doc)]
    visible, whole = visible_part(doc, admitting, denied)
    fields = {name: value for name, value in row.items() if name != VERSION}
    return bool(admitting) and part_of(fields, visible) and (whole or equal(fields, row))


def _with_included(verdict, way, options, row):
    """The row as it is sent, or None if one of its included queries is refused."""
    included = {}
    for name, inner in options.get("include", {}).items():
        included[name] = reads.nothing(inner)
        if asked := reads.inner_read(inner, row):
            own = judge_read(*verdict.asked, way, asked)
            verdict.may_fail |= own.may_fail
            included[name] = own.answer
    return None if None in included.values() else reads.pluck(row, options) | included


def judge_read(world, caller, way, options):
    refusal = Verdict((world, caller))
    allowing, denying = read_rules(world, caller, options.get("collection", "docs"))
    if any(rule.keys() == {"template", "deny"} for rule in denying):
        return replace(refusal, why="denied")
    refusing = Scope(world, caller).negated()
    denying = [rule for rule in denying if decided(rule.get("where"), refusing) is not False]
    denied_fields = [path for rule in denying for path in rule.get("fields", [])]
    covering = [rule for rule in allowing if _covers(rule, denied_fields, way, options, caller)]
    if not covering:
        return refusal
    if "aggregate" not in options:
        covering = [rule for rule in covering if rule.get("limit") != 0]

    verdict = replace(refusal, why="allowed")
    # To fail there would let a client probe the rows that a validator refuses.
    passes_over = "filter" in options or reads.tests_beyond_index(options)
    docs, visible, scope = [], [], Scope(world, caller)
    for doc in reads.select(world, options):
        selecting, denied = selected(doc, covering, denying, scope)
        admitting = [rule for rule in selecting if passes(rule, caller, doc)]
        if not selecting or (passes_over and not admitting):
            verdict.why = "filtered"
            continue
        row, whole = visible_part(doc, admitting, denied) if admitting else (None, False)
        docs.append(doc)
        visible.append(row)
        verdict.rows += [reads.pluck(row, options)] if row else []
        verdict.whole += [doc["id"]] * whole

    if "aggregate" in options:
        if None in visible:
            return replace(refusal, why="invalid")
        answer = reads.aggregate(docs, options)
        return Verdict(refusal.asked, answer, may_fail=False, why="aggregated", rows=answer.rows)
    most = max((rule.get("limit", math.inf) for rule in covering), default=0)
    answer, verdict.may_fail = reads.window(visible, options, most), False
    sent = [row and _with_included(verdict, way, options, row) for row in answer.rows]
    verdict.may_fail |= None in sent
    admitted = [row for row in sent if row is not None]
    if len(admitted) < answer.count:
        verdict.why = "invalid"
    else:
        verdict.answer = replace(answer, rows=admitted)
    return verdict
