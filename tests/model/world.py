"""Everything that decides an answer, at one moment."""

from dataclasses import dataclass, field, replace

from tests.model.values import key


@dataclass(frozen=True)
class World:
    tables: dict
    """By collection, then by the `key` of the id."""
    rules: dict = field(default_factory=dict)
    named: dict = field(default_factory=dict)
    indexes: dict = field(default_factory=dict)
    unique: list = field(default_factory=list)
    """The fields of `docs` whose values no two rows share."""
    now: float = 1.5e9
    memory: dict = field(default_factory=dict, compare=False, repr=False)
    """Shared with the worlds that follow from this one."""

    def with_document(self, collection, id, doc):
        table = {k: v for k, v in self.tables[collection].items() if k != key(id)}
        table |= {key(id): doc} if doc else {}
        return replace(self, tables=self.tables | {collection: table})
