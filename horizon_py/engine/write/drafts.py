"""The first stage of a write: one document as the client sent it, checked and normalised."""

import os

from horizon_py.errors import Code, HorizonError
from horizon_py.protocol import frames
from horizon_py.protocol.limits import Limits
from horizon_py.query.documents import check_id, clean
from horizon_py.query.keys import id_key
from horizon_py.query.merge import TooLarge, check_operators, merge, overlay
from horizon_py.query.values import VERSION, Doc
from horizon_py.rules.compile.rule import Rule
from horizon_py.rules.judge.writes import Proposal, WriteAccess
from horizon_py.store.transactions import Change

_MERGING = ("update", "upsert")
_EXISTS = "The document already exists."
_INVALIDATED = "Write invalidated by another request, try again."


def version_of(doc: Doc) -> float:
    """A row that another program wrote may have none."""
    version = doc.get(VERSION)
    return version if isinstance(version, int | float) and type(version) is not bool else -1


def versioned(before: Doc | None, after: Doc | None) -> Change:
    if after is None:
        return Change(before, None)
    version = version_of(before) + 1 if before else 0
    # Past 2**53 adding one changes nothing, and the version must differ.
    return Change(before, after | {VERSION: version if abs(version) < 2**53 else 0})


def _new_id() -> str:
    """A random UUID, in a third of the time that the `uuid` module takes."""
    h = os.urandom(16).hex()
    return f"{h[:8]}-{h[8:12]}-4{h[13:16]}-{'89ab'[int(h[16], 16) & 3]}{h[17:20]}-{h[20:]}"


class Draft:
    """One document of a request, through all attempts at it."""

    __slots__ = (
        "_covered",
        "_operators",
        "expected",
        "hook_result",
        "id",
        "key",
        "may_guess",
        "number",
        "sent",
        "size",
        "verb",
    )

    def __init__(self, verb: str, number: int, doc: Doc, limits: Limits) -> None:
        """Raises `HorizonError` for a document that could not be stored."""
        self.verb = verb
        self.number = number
        """Where it stands in its request."""
        self.sent: Doc = clean(doc, limits.max_nesting)
        """The document of the request, without its version."""
        self.expected = self.sent.get(VERSION)
        if VERSION in self.sent:
            if type(self.expected) not in (int, float):
                raise HorizonError(Code.BAD_DOCUMENT, f'"{VERSION}" must be a number.')
            self.sent = {name: value for name, value in self.sent.items() if name != VERSION}
        # Encoding is many times quicker than a walk, and few documents have a reserved name.
        text = frames.encode(self.sent)
        self.size = len(text)
        self._operators = b'"$hz_' in text and check_operators(self.sent, merging=verb in _MERGING)
        if "id" in self.sent:
            self.id = self.sent["id"]
            check_id(self.id)
        else:
            self.id = _new_id()
        self.key = id_key(self.id)
        self.may_guess = verb == "insert" or (verb in ("store", "upsert") and self.expected is None)
        """Whether it may be tried as a new document without a read. A wrong guess ends that."""
        self.hook_result: tuple[Change, Doc, Doc | None] | None = None
        """What `before_write` was last given and at what time, and what it gave."""
        self._covered: tuple[WriteAccess, list[Rule]] | None = None

    def rules(self, access: WriteAccess) -> list[Rule]:
        """The rules whose templates cover it."""
        if self._covered is None or self._covered[0] is not access:
            self._covered = access, access.covering(self.sent)
        return self._covered[1]

    def propose(self, stored: Doc | None, now: Doc) -> tuple[Proposal, HorizonError | None]:
        """What the rules are to judge, and why it could not be made even if they allow it."""
        verb, before, obstacle = self.verb, stored, None
        if verb == "insert":
            if stored is not None:
                before, obstacle = None, HorizonError(Code.DOCUMENT_EXISTS, _EXISTS)
        elif self.expected is not None and (not stored or version_of(stored) != self.expected):
            obstacle = HorizonError(Code.VERSION_CONFLICT, _INVALIDATED)
        after = None
        if verb != "remove":
            base = before if before and verb in _MERGING else {}
            try:
                after = merge(base, self.sent, now) if self._operators else overlay(base, self.sent)
            except TooLarge as overflow:
                after, obstacle = overflow.nearest, overflow
            except HorizonError as misfit:
                after, obstacle = dict(before or {}), misfit
            after["id"] = before["id"] if before else self.id
        return Proposal(self.sent, before, after, now), obstacle

    def for_validator(self, after: Doc | None) -> Doc | None:
        """As in Horizon, a validator does not see an id that the server made."""
        if after is None or "id" in self.sent:
            return after
        return {name: value for name, value in after.items() if name != "id"}
