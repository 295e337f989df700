"""What a request may tell of withheld data. This is the list in docs/guarantees.md, and no more.

Each function gives the facts that one entry of that list lets out. A request is exempt only where
those facts differ between the two stores. Two entries have no function here: what conditions say
of reads, and what a counting rule tells, are part of the user's sight.
"""

from typing import NamedTuple

from tests.model import reads
from tests.model.conditions import Scope, holds
from tests.model.read_rules import passes, rules_of
from tests.model.syntax import WriteTemplate
from tests.model.templates import covers_write
from tests.model.values import VERSION, equal, get, key, kind, leaves, sortable
from tests.model.write_rules import changed_paths, overlaps, preset_values, writable
from tests.model.writes import Failed, written


def withheld_rows_met(viewer, world, options):
    """Horizon's own refusal: the rows that a validator withholds, in the read's index range."""
    met = []
    collection = options.get("collection", "docs")
    if "filter" not in options and not reads.order_options(options):
        verdicts = viewer.verdicts(world, collection)
        if any(verdict.withholding for verdict in verdicts.values()):
            indexed = _indexed_part(options)
            for doc in reads.select(world, indexed):
                if rules := verdicts[key(doc["id"])].withholding:
                    place = [key(get(doc, path)) for path in ["id", *reads.order_paths(indexed)]]
                    met.append((place, rules))
    for inner in options.get("include", {}).values():
        for doc in reads.select(world, options):
            asked = reads.inner_read(inner, doc)
            if asked and (found := withheld_rows_met(viewer, world, asked)):
                met.append((key(doc["id"]), found))
    return met


def _indexed_part(options):
    """Beside an id, no index serves other fields, bounds or an order."""
    lookups = [{"id": one["id"]} if "id" in one else one for one in reads.lookups(options)]
    kept = ["collection"] + ["order", "above", "below", "after"] * ("id" not in lookups[0])
    return {name: options[name] for name in kept if name in options} | {"find_all": lookups}


def facts_of_write(world, caller, verb, sent):
    """Whether its id is taken, what the rules' own conditions say, and what it would destroy.

    A write that no template covers tells nothing.
    """
    allowing, denying = rules_of(world.rules, caller)
    covering = [rule for rule in allowing if covers_write(rule["template"], verb, sent, caller)]
    denying = [rule for rule in denying if isinstance(rule["template"], WriteTemplate)]
    if not covering:
        return None
    old = world.tables["docs"].get(key(sent["id"]))
    is_taken = old is not None
    try:
        new = written(verb, None if verb == "insert" else old, sent)
    except Failed as failure:
        if failure.args != ("bad_document",):
            return is_taken
        # The operator meets a value of another type, and the rules judge the row as it is.
        new, is_taken = old, "by a misfit"
    old = None if verb == "insert" else old
    facts = [is_taken]
    for rule in covering:
        stored = new and new | preset_values(rule, caller)
        for judge in (rule, *denying):
            scope = Scope(world, caller, old=old, refuses="deny" in judge, inverted="deny" in judge)
            facts.append(_conditions(judge, old, stored, scope))
            facts.append(_side_effect(judge, old, new if judge is rule else stored, sent))
    return facts


class Obstacles(NamedTuple):
    is_stale: bool
    is_duplicate: bool


def facts_of_allowed_write(state, verb, sent, stored):
    """Whether it has guessed the version wrongly, and whether it takes another's unique value."""
    world, guess = state.world, None if verb == "insert" else sent.get(VERSION)
    others = [row for which, row in world.tables["docs"].items() if which != key(sent["id"])]
    values = [(path, stored[path]) for path in world.unique if sortable(get(stored, path))]
    return Obstacles(
        is_stale=guess is not None and guess != state.version("docs", sent["id"]),
        is_duplicate=any(equal(get(row, path), value) for path, value in values for row in others),
    )


def _conditions(rule, old, new, scope):
    """What the rule's own `where`, `check` and validator say."""
    where = rule.get("where", "deny" not in rule or "check" not in rule)
    sides = [(where, old), (rule.get("check", where), new)]
    said = [holds(condition, doc, scope) for condition, doc in sides if doc]
    return (any if "deny" in rule else all)(said) and passes(rule, scope.caller, old, new)


def _side_effect(rule, old, new, sent):
    """Whether the write erases or presets a field that the rule protects."""
    if old is None:
        return False
    given, stored = leaves(sent), leaves(old)
    paths = [path for path in changed_paths(old, new) if path not in given]
    on = set(rule.get("on", ["update"]))
    only_arrays = new is not None and "update" not in on
    if "deny" not in rule:
        return any(only_arrays or not writable(rule, path) for path in paths)
    if only_arrays:
        paths = [
            path
            for path, value in stored.items()
            if "pull" in on and kind(value) == "array" and value
            if kind(get(new, path)) != "array"
        ]
    elif "fields" not in rule:
        return False
    return any(overlaps(path, rule.get("fields", [path])) for path in paths)
