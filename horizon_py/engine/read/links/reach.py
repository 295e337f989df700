"""Where in a collection a condition can hold, given the link values that are known."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Protocol, TypeAlias

from horizon_py.query.plans import Slice
from horizon_py.query.values import Json, Path
from horizon_py.rules.model.binding import substitute
from horizon_py.rules.model.conditions import Condition, Exists, Leaf, is_steady
from horizon_py.rules.model.narrowing import ways

Values: TypeAlias = tuple[Json, ...]
"""What the linked fields of one document hold."""


class Links(Protocol):
    """All the values for which one `exists` holds."""

    exists: Exists
    outer_fields: tuple[Path, ...]

    def values(self) -> Iterable[Values]: ...


class Reach:
    """Each way for the condition to hold is a slice, and may be *driven* by one list of links.

    A driven way stands for a slice for each of the list's values. So when the list gains a value,
    only that value's documents are new, and none that lacks such a value needs to be remembered.
    """

    __slots__ = ("_ways", "drivers", "might")

    def __init__(
        self, condition: Condition, listed: Mapping[Exists, Links], *, lasting: bool = True
    ) -> None:
        self._ways = ways(condition, listed, lasting=lasting)
        self.drivers = {way.through[0]: listed[way.through[0]] for way in self._ways if way.through}
        self.might = substitute(condition, self._loosened)
        """Where this fails, only a change to the document or a driver's gain makes it hold."""

    def _loosened(self, node: Leaf, allowing: bool) -> Condition:
        return node if is_steady(node) or (allowing and node in self.drivers) else allowing

    def driven_ways(self) -> Counter[Exists]:
        """How many slices each value of each driver stands for."""
        return Counter(way.through[0] for way in self._ways if way.through)

    def slices(self, values_of: Callable[[Links], Iterable[Values]] | None = None) -> list[Slice]:
        found = []
        for part, through in self._ways:
            if through:
                links = self.drivers[through[0]]
                found += _linked(part, links, values_of(links) if values_of else links.values())
            else:
                found.append(part)
        return found

    def driven_by(self, links: Links, values: Collection[Values]) -> list[Slice]:
        """Those of the `slices` that these values of a driver stand for."""
        driven = (way.part for way in self._ways if way.through[:1] == (links.exists,))
        return [each for part in driven for each in _linked(part, links, values)]

    def opened_by(self, links: Links, values: Collection[Values]) -> list[Slice]:
        """Where documents may come to satisfy the condition when a driver gains these values."""
        linked = (way.part for way in self._ways if links.exists in way.through)
        return [each for part in linked for each in _linked(part, links, values)]


def _linked(part: Slice, links: Links, values: Iterable[Values]) -> list[Slice]:
    each = (Slice(dict(zip(links.outer_fields, row, strict=True)), {}, {}) for row in values)
    return [both for one in each if (both := part.within(one))]
