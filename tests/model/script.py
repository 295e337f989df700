"""Steps for two stores that one user cannot tell apart, before and after each step.

The script is made from the model alone. A step is left out if it would rightly show the user a
difference: because it is exempt, or because it gives them access to something that differs.
"""

import json
import re
from typing import NamedTuple

from tests.model.exemptions import facts_of_allowed_write, facts_of_write, withheld_rows_met
from tests.model.read_rules import judge_read
from tests.model.scene import IDS, draw_document
from tests.model.sight import COLLECTIONS, State
from tests.model.twins import hidden_change, twin_of
from tests.model.values import VERSION, get, kind
from tests.model.write_rules import judge_write
from tests.model.writes import VERBS, Failed


class Step(NamedTuple):
    """One request of the user's, or one change by the admin in either store or in both."""

    request: dict | None = None
    changes: tuple = (None, None)
    """For each store: the collection, the id, and the new document or None."""
    changed: int = 0
    """How many documents it changes."""
    refusable: frozenset = frozenset()
    """The steps whose reads, by now, a validator may have refused in one store alone."""
    versions_differ: bool = False
    """Whether it writes a row whose version differs, which the result of a write may tell."""


class Outcome(NamedTuple):
    """Of one document's write, in one store."""

    facts: list
    """All that it may tell of withheld data."""
    state: State | None = None
    """None if it fails."""
    is_duplicate: bool = False
    is_huge: bool = False


def writes_of(request):
    """Each verb and document, in the order in which they are judged."""
    options = request["options"]
    if request["type"] == "transaction":
        return [write for inner in options["writes"] for write in writes_of(inner)]
    return [(request["type"], doc) for doc in options["data"]]


def secrets_in(value):
    return frozenset(re.findall(r'"(s\d+)"', json.dumps(value)))


class Script:
    """Each `add_…` method says whether it has added a step."""

    def __init__(self, rng, viewer, state):
        self.rng = rng
        self.viewer = viewer
        self.start = self.states = state, twin_of(rng, viewer, state)
        self.steps = []
        self.watches = {}
        """The options of each, by the number of its step."""
        self._refusable = set()

    @property
    def world(self):
        return self.states[0].world

    @property
    def caller(self):
        return self.viewer.caller(self.world)

    def finds_something(self, options):
        verdict = judge_read(self.world, self.caller, "watch", options)
        return verdict.answer and verdict.rows and verdict.rows[0].get("value", True)

    def differences(self):
        """Each row of `docs` that differs: as it is in one of the stores, and its version there."""
        found = []
        for id in IDS["docs"]:
            rows = [(state.get("docs", id), state.version("docs", id)) for state in self.states]
            found += [row for row in rows if row[0] and rows[0] != rows[1]]
        return found

    def add_request(self, request):
        viewer = self.viewer.knowing(secrets_in(request))
        if not viewer.confuses(*self.states):
            return False
        if request["type"] in ("query", "subscribe"):
            return self._add_read(viewer, request)
        assert request["type"] in (*VERBS, "transaction"), "teach the script what this request does"
        return self._add_write(viewer, request)

    def add_hidden_change(self):
        side, collection = self.rng.randrange(2), self.rng.choice([*COLLECTIONS, "docs", "docs"])
        id = self.rng.choice(IDS[collection])
        change, _ = hidden_change(self.rng, self.viewer, self.states[side], collection, id)
        return bool(change) and self._add_changes((change, None) if side == 0 else (None, change))

    def add_shared_change(self):
        """The same field of the same row changes in both stores, or that row comes or goes."""
        rng = self.rng
        collection = rng.choice([*IDS, "docs", "docs", "docs"])
        id = self.viewer.name if collection == "users" else rng.choice(IDS[collection])
        if rng.random() < 0.5 and (visible := self.viewer.sight(self.states[0], "docs")):
            collection, id = "docs", rng.choice(list(visible.values())).shown["id"]
        fresh = draw_document(rng, collection, id)
        docs = [state.get(collection, id) for state in self.states]
        if collection == "users" and docs[0] is None:
            return False
        if collection != "users" and (None in docs or rng.random() < 0.2):
            docs = [rng.choice([fresh, fresh, None])] * 2
        else:
            name = rng.choice(list(fresh))
            docs = [doc | {name: fresh[name]} for doc in docs]
        return self._add_changes(tuple((collection, id, doc) for doc in docs))

    def _add_changes(self, changes):
        pairs = zip(self.states, changes, strict=True)
        states = tuple(state.after(*change) if change else state for state, change in pairs)
        if not self.viewer.confuses(*states):
            return False
        self._enter(states)
        return self._add(changes=changes, changed=1)

    def _add_read(self, viewer, request):
        self.viewer, number = viewer, len(self.steps)
        if request["type"] == "subscribe":
            self.watches[number] = request["options"]
        self._note_refusable(number, request["options"])
        return self._add(request=request)

    def _add_write(self, viewer, request):
        is_transaction = request["type"] == "transaction"
        states, passed, versions_differ = self.states, [], False
        for verb, sent in writes_of(request):
            one, other = (_outcome(viewer, state, verb, sent) for state in states)
            # The model neither rounds a sum, nor waits for a transaction's end to judge `unique`.
            is_beyond_model = one.is_huge or (is_transaction and one.is_duplicate)
            if one.facts != other.facts or is_beyond_model:
                return False
            versions_differ |= len({state.version("docs", sent["id"]) for state in states}) > 1
            if one.state is None and is_transaction:
                passed = []
                break
            if one.state is None:
                continue
            before, states = states, (one.state, other.state)
            changes_access = list(map(viewer.access, before)) != list(map(viewer.access, states))
            if changes_access and not viewer.confuses(*states):
                return False
            passed.append(states)
        self.viewer = viewer
        for states in passed:
            self._enter(states)
        return self._add(request=request, changed=len(passed), versions_differ=versions_differ)

    def _enter(self, states):
        self.states = states
        for number, options in self.watches.items():
            self._note_refusable(number, options)

    def _note_refusable(self, number, options):
        if number not in self._refusable:
            one, other = (withheld_rows_met(self.viewer, s.world, options) for s in self.states)
            self._refusable |= {number} if one != other else set()

    def _add(self, **parts):
        self.steps.append(Step(refusable=frozenset(self._refusable), **parts))
        return True


def _outcome(viewer, state, verb, sent):
    caller = viewer.caller(state.world)
    doc = {name: value for name, value in sent.items() if name != VERSION}
    facts = [facts_of_write(state.world, caller, verb, doc)]
    try:
        stored = judge_write(state.world, caller, verb, doc)
    except Failed:
        return Outcome(facts)
    allowed = facts_of_allowed_write(state, verb, sent, stored)
    after = None if any(allowed) else state.after("docs", doc["id"], stored)
    is_huge = kind(n := get(stored, "n")) == "number" and n > 2**52
    return Outcome([*facts, allowed], after, allowed.is_duplicate, is_huge)
