"""The queries of a template that a user could send to find one document, by what they know of it.

`find({code: string()})` finds any document, but only for somebody who has its code. So a
placeholder that is looked up or compared for equality takes only a value that the user *knows*.
A bound, a comparison and a pattern need no such knowledge, since a wide one finds the document too.
"""

from collections.abc import Iterator
from itertools import islice, product

from horizon_py.query.values import ABSENT, Doc, Json, is_object, lookup
from horizon_py.rules.model.conditions import COMPARISONS
from horizon_py.rules.model.filter_patterns import Conjunction, Filter, FilterCall
from horizon_py.rules.model.patterns import ArrayOf, Either, Fields, Items, Optional, Pattern, Typed
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.templates import ReadTemplate
from horizon_py.rules.model.text_tests import TEXT_TESTS

_MOST_QUERIES = 32
_LARGEST_WINDOW = 1000
_ANY_ORDER = [["id"], "ascending"]
_RANGES = (*COMPARISONS, *TEXT_TESTS)


def own_queries(template: ReadTemplate, principal: Principal, doc: Doc, known: Doc) -> list[Doc]:
    """The options of each. `known` is the part of the document that the user knows, with its id.

    Not all of them need find it, nor be covered by the template: the rules still judge each.
    """
    return list(islice(_Filler(principal, doc, known).queries(template), _MOST_QUERIES))


class _Filler:
    """Fills placeholders. `stored` is the value that would find the document in that place."""

    def __init__(self, principal: Principal, doc: Doc, known: Doc) -> None:
        self._principal = principal
        self._doc = doc
        self._known = known
        self._by_id = {"id": doc["id"]}

    def queries(self, template: ReadTemplate) -> Iterator[Doc]:
        steps = template.steps
        if not (steps or template.exact):
            yield {"find": self._by_id}
            return
        choices = [self._step(name, pattern) for name, pattern in steps.items()]
        for values in product(*choices):
            options = dict(zip(steps, values, strict=True))
            if template.narrowing and "find_all" in options:
                # Asked for by its id as well, it is within any limit.
                for clause in filter(is_object, options["find_all"]):
                    yield {"find": clause | self._by_id}
            yield options

    def _step(self, name: str, pattern: Pattern) -> list[Json]:
        doc, known = self._doc, self._known
        if name in ("find", "filter"):
            return self._fill(pattern, doc, known)
        if name == "find_all":
            return self._fill(pattern, [doc], [known])
        free = {"above": [doc, "closed"], "below": [doc, "closed"], "order": _ANY_ORDER}
        value = (free | {"limit": _LARGEST_WINDOW}).get(name, ABSENT)
        return self._fill(pattern, value, value)

    def _fill(self, pattern: Pattern, stored: Json, known: Json) -> list[Json]:
        """Some values that match the pattern, and are as much like `stored` as `known` allows."""
        if (pinned := pattern.pinned(self._principal)) is not ABSENT:
            return [pinned]
        if isinstance(pattern, Either | Filter):
            options = pattern.options if isinstance(pattern, Either) else pattern.choices
            return [value for option in options for value in self._fill(option, stored, known)]
        if isinstance(pattern, Conjunction):
            needed = [part for part in pattern.parts if not isinstance(part, Optional)]
            each = [self._fill(part, stored, known) for part in needed] or [[self._by_id]]
            return [{"$hz_and$": list(parts)} for parts in _combinations(each)]
        if isinstance(pattern, FilterCall):
            return self._test(pattern, stored, known)
        if isinstance(pattern, Optional):
            return [ABSENT, *self._fill(pattern.inner, stored, known)]
        if isinstance(pattern, Fields):
            return self._object(pattern, stored, known)
        if isinstance(pattern, Items):
            each = [
                self._fill(item, _item(stored, place), _item(known, place))
                for place, item in enumerate(pattern.items)
            ]
            return list(map(list, _combinations(each)))
        if isinstance(pattern, ArrayOf):
            return [[one] for one in self._fill(pattern.item, _item(stored, 0), _item(known, 0))]
        return self._placeholder(pattern, stored, known)

    def _test(self, test: FilterCall, stored: Json, known: Json) -> list[Json]:
        if test.name in _RANGES:
            known = stored
        elif test.name == "oneOf":
            stored, known = [stored], ABSENT if known is ABSENT else [known]
        elif test.name == "contains":
            stored, known = _item(stored, 0), _item(known, 0)
        return [{f"$hz_{test.name}$": args} for args in self._fill(test.args, [stored], [known])]

    def _object(self, pattern: Fields, stored: Json, known: Json) -> list[Json]:
        names = pattern.fields
        each = [self._fill(names[n], lookup(stored, (n,)), lookup(known, (n,))) for n in names]
        pairs = (zip(names, values, strict=True) for values in _combinations(each))
        made = ({name: value for name, value in pair if value is not ABSENT} for pair in pairs)
        return [one or (self._by_id if stored is self._doc else {}) for one in made]

    def _placeholder(self, pattern: Pattern, stored: Json, known: Json) -> list[Json]:
        if _item(stored, 0) is self._doc:
            # Any clause or bound will do, and the id is the one field that it surely has.
            return [self._by_id if stored is self._doc else [self._by_id, *stored[1:]]]
        if type(stored) is bool:
            return [stored]  # The user can try both.
        if isinstance(pattern, Typed) and type(known) is int and known > pattern.high:
            return [pattern.high]
        return [] if known is ABSENT else [known]


def _item(value: Json, place: int) -> Json:
    """An item of a list, or its last one. Any other value stands for each of its items."""
    return value[min(place, len(value) - 1)] if type(value) is list and value else value


def _combinations(each: list[list[Json]]) -> Iterator[tuple[Json, ...]]:
    return islice(product(*each), _MOST_QUERIES)
