"""A transaction in the making, and the values that the stages of a write hand on."""

import msgspec

from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.drafts import Draft
from horizon_py.errors import HorizonError
from horizon_py.query.indexes import PRIMARY, Index
from horizon_py.query.values import Doc, identical
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.judge.access import Refusal
from horizon_py.rules.judge.writes import Proposal
from horizon_py.store.history import Position
from horizon_py.store.transactions import Change, Check, Conflict, Place, Transaction

_MOST_CHECKS_A_KEY = 8


class Cause(msgspec.Struct, frozen=True):
    """Why a document is changed."""

    caller: Caller
    document: int | None = None
    """Which one of a client's transaction it is, or follows from."""
    by_cascade: bool = False


class Work(Transaction):
    """A transaction, with what the engine must know of it besides."""

    __slots__ = ("cascade_rows", "causes", "old_size", "size")

    def __init__(self, since: Position) -> None:
        super().__init__(since)
        self.causes: dict[Place, Cause] = {}
        self.size = 0
        """About the bytes in the documents that it stores."""
        self.old_size = 0
        """The bytes in those that it replaces or removes."""
        self.cascade_rows = 0
        """How many of its changes follow from removals. They have an allowance of their own."""

    def change(self, place: Place, change: Change, cause: Cause) -> None:
        """`change.old` must have been read for this work, unless the id is newly made."""
        self.put(place, change)
        self.causes[place] = cause

    def absorb(self, inner: "Work") -> None:
        """Take over the reads and changes of work that was done through this one's changes."""
        self.rows_read |= inner.rows_read
        self.checks += inner.checks
        for place, change in inner.changes.items():
            self.change(place, change, inner.causes[place])
        self.size += inner.size
        self.old_size += inner.old_size
        self.cascade_rows += inner.cascade_rows

    def merge_checks(self) -> None:
        """Where many checks share a key, leave one that any change under that key breaks.

        The store holds each check against each rival change under its key, without a pause.
        """
        if len(self.checks) <= _MOST_CHECKS_A_KEY:
            return
        by_key: dict[tuple[str, Index, bytes], list[Check]] = {}
        for check in dict.fromkeys(self.checks):
            by_key.setdefault((check.collection, check.fields, check.key), []).append(check)
        self.checks = []
        for (collection, fields, key), alike in by_key.items():
            are_few = len(alike) <= _MOST_CHECKS_A_KEY or fields == PRIMARY
            self.checks += alike if are_few else [Check(collection, fields, key)]

    def drop_empty_changes(self) -> None:
        """Those that a later change has undone, such as of a row that was made and removed."""
        for place in [p for p, (old, new) in self.changes.items() if identical(old, new)]:
            del self.changes[place]

    def drop_changes(self) -> None:
        """Its reads stay, since whoever is told of the failure learns something from them."""
        self.clear()
        self.causes.clear()
        self.size = self.old_size = self.cascade_rows = 0


class Loaded(msgspec.Struct, eq=False):
    """A draft beside the stored document."""

    draft: Draft
    work: Work
    rules: list[Rule]
    """Those whose templates cover it."""
    proposal: Proposal
    obstacle: HorizonError | None
    """Why it cannot be made. That tells of the stored document, so the rules come first."""


class Allowed(msgspec.Struct, eq=False):
    """A write that the rules allow."""

    draft: Draft
    work: Work
    change: Change
    """With the rule's presets, and not yet with its new version."""
    now: Doc
    is_hooked: bool = False
    """Whether the new document is a hook's."""


class Decided(msgspec.Struct, eq=False):
    """What a draft comes to, provided that its work's checks hold."""

    draft: Draft
    work: Work
    verdict: Change | HorizonError | Refusal | Conflict
    """`Change(None, None)` is the removal of a document that is not there."""

    @classmethod
    def failed(
        cls, case: "Loaded | Allowed | Decided", why: HorizonError | Refusal | Conflict
    ) -> "Decided":
        case.work.drop_changes()
        return cls(case.draft, case.work, why)
