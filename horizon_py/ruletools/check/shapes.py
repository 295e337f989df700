"""What a schema's shapes say that a field can be.

Where a collection has no shape, or an object is open, a field can be anything. So whatever this
module rules out cannot be stored, and a warning that rests on it is no guess.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Final, NamedTuple, TypeAlias

from horizon_py.errors import quote
from horizon_py.query.values import TYPE, VERSION, Json
from horizon_py.rules.model.constraints import Constraints
from horizon_py.rules.model.patterns import (
    Anything,
    ArrayOf,
    Either,
    Fields,
    Items,
    Literal,
    OwnValue,
    Pattern,
    Typed,
    options_of,
)
from horizon_py.rules.model.principal import LOGIN_FIELDS
from horizon_py.store.base import USERS

TEXT: Final = Typed("string")

_OPEN = Fields({}, open=True)
_OF_EVERY_DOCUMENT: dict[str, Pattern] = {"id": Anything(), VERSION: Typed("integer")}
_OF_EVERY_USER = _OF_EVERY_DOCUMENT | {"id": Either((TEXT, Typed("number")))}
_OF_THE_CONTEXT: dict[str, Pattern] = {
    "groups": ArrayOf(Either((TEXT,))),
    "provider": Anything(),
    "claims": _OPEN,
    "login": Fields(dict.fromkeys(LOGIN_FIELDS, TEXT)),
}
_KIND_OF_TYPE = {str: "string", int: "number", float: "number", bool: "boolean", list: "array"}
_KIND_OF_TAG = {"TIME": "date", "BINARY": "binary", None: "object"}


class Into(Enum):
    """A step of a route that is no field's name. The value is how a message writes it."""

    ITEM = "[]"
    """To each item of an array, as `contains()` goes."""
    KEY = "*"
    """To a field whose name comes from the user, as `at()` goes."""


Route: TypeAlias = tuple[str | Into, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Shape:
    """The documents in which a path is looked up. `Shapes` makes each once."""

    title: str
    """For messages, as in `the shape of "notes"`."""
    pattern: Pattern


class FieldOf(NamedTuple):
    """A field of those documents, which they may or may not have."""

    shape: Shape
    route: Route = ()
    through_arrays: bool = False
    """Whether a name leads on into each item of an array, as it does in `fields` and `hide`."""

    def then(self, *steps: str | Into) -> "FieldOf":
        return self._replace(route=self.route + steps)

    @property
    def parent(self) -> "FieldOf":
        return self._replace(route=self.route[:-1])

    def options(self) -> list[Pattern]:
        """What its value can be, apart from null. Nothing, if no document has the field."""
        found = options_of(self.shape.pattern)
        for step in self.route:
            holders = without_arrays(found) if self.through_arrays else found
            children = [child for holder in holders for child in _children(holder, step)]
            found = [option for child in children for option in options_of(child)]
        return [Anything() if isinstance(option, OwnValue) else option for option in found]

    def __str__(self) -> str:
        steps = (step.value if isinstance(step, Into) else step for step in self.route)
        return quote(".".join(steps).replace(".[]", "[]"))


class Shapes:
    """The shape of each collection, with the fields that the server adds to it."""

    def __init__(self, collections: Iterable[str], constraints: Mapping[str, Constraints]) -> None:
        self.collections = sorted(collections)
        self._constraints = constraints
        self._made: dict[tuple[str, ...], Shape] = {}
        self.unknown = Shape("any document", _OPEN)
        self.user = self.of([USERS])
        contexts = (Fields(o.fields | _OF_THE_CONTEXT, o.open) for o in self._objects(USERS))
        self.context = Shape("the user that caller() tests", Either(tuple(contexts)))

    def of(self, names: Iterable[str | None]) -> Shape:
        """The documents of any of these collections. None stands for all of them."""
        given = set(names)
        chosen = tuple(self.collections if None in given else sorted(filter(None, given)))
        if chosen not in self._made:
            objects = Either(tuple(each for name in chosen for each in self._objects(name)))
            self._made[chosen] = Shape(f"the shape of {' or '.join(map(quote, chosen))}", objects)
        return self._made[chosen]

    def _objects(self, name: str) -> list[Fields]:
        shape = self._constraints.get(name, Constraints()).shape or _OPEN
        own = _OF_EVERY_USER if name == USERS else _OF_EVERY_DOCUMENT
        return [Fields(own | o.fields, o.open) for o in options_of(shape) if isinstance(o, Fields)]


def kind_of(option: Pattern) -> str | None:
    """The type of the values that it matches, or None if they may be of any."""
    match option:
        case Typed(kind):
            return "number" if kind == "integer" else kind
        case Literal(value):
            return _kind_of_value(value)
        case Fields():
            return "object"
        case ArrayOf() | Items():
            return "array"
    return None


def items_of(options: Iterable[Pattern]) -> list[Pattern]:
    """What the items can be of those options that are arrays."""
    items = [item for option in options for item in _children(option, Into.ITEM)]
    return [option for item in items for option in options_of(item)]


def without_arrays(options: Iterable[Pattern]) -> list[Pattern]:
    """The options, with each array replaced by its items, however deep."""
    found: list[Pattern] = []
    for option in options:
        found += without_arrays(items_of([option])) if kind_of(option) == "array" else [option]
    return found


def _children(holder: Pattern, step: str | Into) -> list[Pattern]:
    match holder, step:
        case Anything() | OwnValue(), _:
            return [Anything()]
        case ArrayOf(item), Into.ITEM:
            return [item]
        case Items(items), Into.ITEM:
            return list(items)
        case Fields(fields, is_open), Into.KEY:
            return [Anything()] if is_open else list(fields.values())
        case Fields(fields, is_open), str(name) if is_open or name in fields:
            return [fields.get(name, Anything())]
    return []


def _kind_of_value(value: Json) -> str | None:
    if type(value) is dict:
        return _KIND_OF_TAG.get(value.get(TYPE))
    return _KIND_OF_TYPE.get(type(value), "null")
