"""A ruleset's constraints, with the references also as seen from their targets."""

from collections import defaultdict
from collections.abc import Mapping

from horizon_py.rules.model.constraints import Constraints, Reference


class Links:
    """Which collections refer to which, and what the removal of a row can set off."""

    def __init__(self, constraints: Mapping[str, Constraints]) -> None:
        self.constraints = constraints
        self._incoming: dict[str, list[tuple[str, Reference]]] = defaultdict(list)
        for name, own in constraints.items():
            for reference in own.references:
                self._incoming[reference.to].append((name, reference))
        constrained = (name for name, own in constraints.items() if own.unique or own.references)
        self.involved = frozenset(self._incoming).union(constrained)
        """The collections whose writes can depend on other rows."""
        self.have_cascades = any(map(self.leaves_work, self._incoming))
        targets = [name for name in self._incoming if self.children(name, "restrict")]
        self.restricted = self._and_above(targets)
        """Those where a removal can be refused, for the row itself or for one down its cascade."""
        self.restricting = self._and_above([n for n in constraints if self.parents(n, "restrict")])
        """Those where a row, or one down its cascade, can stop a removal unless it goes too."""

    def _and_above(self, pending: list[str]) -> set[str]:
        """These collections, and all from which a cascade leads to them."""
        found = set()
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += [reference.to for reference in self.parents(name, "cascade")]
        return found

    def children(self, collection: str, *modes: str) -> list[tuple[str, Reference]]:
        """The references to a collection, each with its own: all, or those with these modes."""
        incoming = self._incoming.get(collection, ())
        return [pair for pair in incoming if not modes or pair[1].on_delete in modes]

    def parents(self, collection: str, *modes: str) -> list[Reference]:
        own = self.constraints.get(collection)
        references = own.references if own else ()
        return [one for one in references if not modes or one.on_delete in modes]

    def leaves_work(self, collection: str) -> bool:
        """Whether other rows must be changed after one of these is removed."""
        return bool(self.children(collection, "cascade", "clear"))
