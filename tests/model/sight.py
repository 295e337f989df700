"""All that one user may see of a world, over every read that the rules would cover.

Two worlds with the same sight differ only in what is withheld from that user.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tests.model import reads
from tests.model.conditions import Caller, Scope, collections_read
from tests.model.read_rules import passes, read_rules, selected, visible_part
from tests.model.syntax import EVERYTHING
from tests.model.templates import matches
from tests.model.values import ABSENT, get, key
from tests.model.world import World

COLLECTIONS = ("docs", "members", "rooms")


@dataclass(frozen=True)
class State:
    """A world, and the version of each row. Those are arranged as the world's tables are."""

    world: World
    versions: dict

    def get(self, collection, id):
        return self.world.tables[collection].get(key(id))

    def version(self, collection, id):
        return self.versions[collection].get(key(id))

    def after(self, collection, id, doc):
        """Without a `doc`, the row is removed."""
        old = self.version(collection, id)
        version = None if doc is None else 0 if old is None else old + 1
        versions = self.versions | {collection: self.versions[collection] | {key(id): version}}
        return State(self.world.with_document(collection, id, doc), versions)


class Verdicts(NamedTuple):
    """What conditions and validators say of one row. Rules are given by their places."""

    admitting: tuple
    withholding: tuple
    """Their `where` holds, and their validator refuses."""
    denied: tuple


@dataclass
class Glimpse:
    """What may be seen of one row."""

    admitting: tuple
    denied: tuple
    values: object
    """The `key` of all that is shown, or can be searched by."""
    version: int | None
    """None unless the whole row is shown."""
    shown: dict = field(compare=False)


def _steps(rule):
    return {} if rule["template"] == EVERYTHING else rule["template"].steps


def _pins(rule):
    return reads.lookups(_steps(rule))[0]


def _as_shown(rule, indexes):
    """A rule that only counts is as good as one that shows the fields which it counts by."""
    if rule.get("limit") == 0 and rule["aggregate"] == ["count"] and "fields" not in rule:
        return rule | {"fields": [path for index in indexes for path in index]}
    return rule


def _part(doc, admitting, denied):
    """A read may search by a field that its template names, even if the field is hidden."""
    shown, whole = visible_part(doc, admitting, list(denied))
    named = (reads.picking_paths(s) + reads.filtered_paths(s) for s in map(_steps, admitting))
    return shown, key([shown, *(get(doc, path) for paths in named for path in paths)]), whole


class Viewer:
    """One user, who looks at many states under the same rules."""

    def __init__(self, name, claims, secrets=frozenset()):
        self.name = name
        self.claims = claims
        self.secrets = secrets
        """Those that the user has been given or has sent. No other can be guessed."""
        self._memory = {}

    def caller(self, world):
        return Caller(world.tables["users"].get(key(self.name)), self.claims)

    def knowing(self, secrets):
        if secrets <= self.secrets:
            return self
        viewer = Viewer(self.name, self.claims, self.secrets | secrets)
        viewer._memory = self._memory
        return viewer

    def _remember(self, work, *inputs):
        """Nothing is changed in place. The inputs are kept, so that none of their ids is reused."""
        which = work.__name__, *map(id, inputs)
        if which not in self._memory:
            self._memory[which] = work(), inputs
        return self._memory[which][0]

    def _rules(self, world, collection):
        """The allow rules, the deny rules, and the collections that their conditions read."""

        def rules():
            allowing, denying = read_rules(world, self.caller(world), collection)
            wheres = [rule.get("where") for rule in allowing + denying]
            allowing = [_as_shown(rule, world.indexes[collection]) for rule in allowing]
            return allowing, denying, sorted(collections_read(wheres, world.named))

        return self._remember(rules, world.tables["users"], world.indexes[collection])

    def verdicts(self, world, collection):
        """For each row, by the `key` of its id."""
        allowing, denying, related = rules = self._rules(world, collection)
        caller = self.caller(world)

        def of_row(doc):
            selecting, denied = selected(doc, allowing, denying, Scope(world, caller))
            places = [n for n, rule in enumerate(allowing) if any(rule is r for r in selecting)]
            admitting = [n for n in places if passes(allowing[n], caller, doc)]
            withholding = [n for n in places if n not in admitting]
            return Verdicts(tuple(admitting), tuple(withholding), tuple(denied))

        known = self._remember(dict, rules, *(world.tables[name] for name in related))
        for doc in world.tables[collection].values():
            if id(doc) not in known:
                known[id(doc)] = of_row(doc), doc
        return {which: known[id(doc)][0] for which, doc in world.tables[collection].items()}

    def _reached(self, world, collection, rule, admitted):
        """Those of the `admitted` rows that some read which the template covers would find."""
        steps, pins, caller = _steps(rule), _pins(rule), self.caller(world)
        if not steps:
            return admitted
        table = {which: world.tables[collection][which] for which in admitted}
        ranged = {name: step for name, step in steps.items() if name not in ("find", "find_all")}
        most = 1 if "find" in steps else steps.get("limit", len(table))
        reached, windows = [], Counter()
        for doc in reads.select(replace(world, tables={"docs": table}), ranged):
            if all(matches(pin, get(doc, path), caller) for path, pin in pins.items()):
                windows[window := key([get(doc, path) for path in pins])] += 1
                reached += [key(doc["id"])] * (windows[window] <= most)
        return reached

    def _sight_of(self, state, collection):
        world = state.world
        allowing, _, _ = rules = self._rules(world, collection)
        table, verdicts = world.tables[collection], self.verdicts(world, collection)
        parts, sight = self._remember(dict, rules, "parts"), {}
        # Rules that find by the secret come last, since the others may tell it.
        for n, rule in sorted(enumerate(allowing), key=lambda pair: "secret" in _pins(pair[1])):
            admitted = [which for which in table if n in verdicts[which].admitting]
            if "secret" in _pins(rule):
                known = {key(get(glimpse.shown, "secret")) for glimpse in sight.values()}
                known = (known | set(map(key, self.secrets))) - {key(ABSENT)}
                admitted = [one for one in admitted if key(get(table[one], "secret")) in known]
            for which in self._reached(world, collection, rule, admitted):
                doc, denied = table[which], verdicts[which].denied
                places = (*sight[which].admitting, n) if which in sight else (n,)
                if (inputs := (id(doc), places, denied)) not in parts:
                    parts[inputs] = *_part(doc, [allowing[n] for n in places], denied), doc
                shown, values, whole, _ = parts[inputs]
                version = state.versions[collection][which] if whole else None
                sight[which] = Glimpse(places, denied, values, version, shown)
        return sight

    def sight(self, state, collection):
        """A `Glimpse` of each row that some rule gives, by the `key` of its id."""
        _, _, related = rules = self._rules(state.world, collection)
        tables = [state.world.tables[name] for name in (collection, *related)]
        inputs = rules, self.secrets, state.versions[collection], *tables
        return self._remember(lambda: self._sight_of(state, collection), *inputs)

    def access(self, state):
        """Which rules give which rows, whatever those hold."""
        return [
            {which: (one.admitting, one.denied) for which, one in self.sight(state, name).items()}
            for name in COLLECTIONS
        ]

    def confuses(self, one, other):
        return all(self.sight(one, name) == self.sight(other, name) for name in COLLECTIONS)
