"""Evaluates conditions by the relations that have been read, and notes what each verdict needs."""

import math
from collections.abc import Callable

from horizon_py.engine.read.links.relation import Entry, Relation
from horizon_py.query.keys import fields_key
from horizon_py.query.values import Doc, Json
from horizon_py.rules.model.binding import question_for
from horizon_py.rules.model.conditions import Condition, Exists, Unanswered, holds, now


class Evidence:
    """The `Facts` for one document. Raises `Unanswered` for a relation that is yet to be read."""

    __slots__ = ("_ask", "_below", "_highest", "_listed", "_loop", "due", "rests")

    def __init__(self, listed: dict[Exists, Relation], ask: Callable[[Exists], Relation]) -> None:
        self._listed = listed
        self._ask = ask
        self._loop: str | None = None
        self._below = math.inf
        self._highest = 0
        self.rests: dict[tuple[Relation, bytes], None] = {}
        self.due: float | None = None

    def related(self, exists: Exists, doc: Json) -> bool:
        key: bytes | None = b""
        if (relation := self._listed.get(exists)) is not None:
            key = fields_key(doc, relation.outer_fields)
        elif isinstance(question := question_for(exists, doc), bool):
            return question
        else:
            relation = self._ask(question)
        if key is None:
            return False
        self.rests[relation, key] = None
        if not relation.read:
            raise Unanswered
        level = relation.level(key)
        if level is None or not exists.loop or exists.loop != self._loop:
            return level is not None
        if level < self._below:
            self._highest = max(self._highest, level)
        return level < self._below

    def is_before(self, instant: float) -> bool:
        if now() >= instant:
            return False
        self.due = min(instant, self.due or instant)
        return True

    def level(self, condition: Condition, doc: Doc, loop: str | None) -> int | None:
        """One more than the highest link of the recursion that it cannot do without."""
        self._loop, level = loop, None
        while holds(condition, doc, self):
            level = self._highest + 1
            if not self._highest:
                break
            self._below, self._highest = self._highest, 0
        self._loop = None
        return level

    def record(self, entry: Entry) -> list[Relation]:
        """Let the entry rest on what was asked. Returns the relations that it has let go of."""
        released = [rest for rest in entry.rests if rest not in self.rests]
        for relation, key in released:
            relation.unrest(key, entry)
        entry.rests = tuple(self.rests)
        for relation, key in entry.rests:
            relation.rest(key, entry)
        return [relation for relation, _ in released]
