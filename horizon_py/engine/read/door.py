"""The one way out for what the rules guard: what may this user see of these rows, now?

A search finds rows by conditions, and pairs each with its `RowAccess`. They are still whole, and
most validators have not seen them. Nothing but this module turns them into what a user is given:

    door = Door(guard, caller)             # the user and the rules, as they are at this moment
    access = door.authorize(read)
    found = ...                            # search, with any number of waits
    docs = await door.show(access, found, pace)
    if door.is_open():                     # no wait between this and the sending
        send(docs)

Otherwise start again with a new door. A watch need not ask `is_open`: it is held the moment that
its user or the rules change, and takes a new door. A view shows one change to many through a
`Crowd`. Field masks are applied, and the validators of reads are run, only here.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias

from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.pace import Pace
from horizon_py.errors import HorizonError
from horizon_py.protocol.frames import encode
from horizon_py.query.requests import Read
from horizon_py.query.values import Doc
from horizon_py.rules.compile.ruleset import Check
from horizon_py.rules.judge.access import ReadAccess, Refusal, RowAccess, Screening, failed_check
from horizon_py.rules.judge.reads import authorize_read
from horizon_py.rules.model.masks import ALL, NONE, Mask, union
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.pool import Sandbox

Found: TypeAlias = list[tuple[Doc, RowAccess]]
Judge: TypeAlias = Callable[[Validator, Sequence[bytes]], Awaitable[str]]
"""Runs a validator for one user, and gives "1" or "0" for each call."""
Verdicts: TypeAlias = tuple[str | None, ...]
"""For one of a crowd: what each validator said of its rows, or None where it was too slow."""


class TooSlow(Exception):
    """A validator takes longer than a view can wait for it."""


class Door:
    """One caller, with the user and the rules as they were when it was made."""

    __slots__ = ("caller", "guard", "principal", "ruleset")

    def __init__(self, guard: Guard, caller: Caller) -> None:
        self.guard = guard
        self.caller = caller
        self.principal = caller.principal
        self.ruleset = guard.ruleset

    def is_open(self) -> bool:
        """Whether what was shown through it may be sent now: the user and the rules are the same.

        Raises `HorizonError` if the caller has ended, or if neither can be relied on.
        """
        self.guard.check(self.caller)
        return self.caller.principal is self.principal and self.guard.ruleset is self.ruleset

    def authorize(self, read: Read) -> ReadAccess:
        """Raises `Refusal`."""
        return authorize_read(self.ruleset, self.principal, read)

    def refuse(self, refusal: Refusal, read: Read) -> HorizonError:
        """Record the refusal, and return what the client is told."""
        return self.guard.refuse(refusal, self.principal, read)

    async def show(
        self, access: ReadAccess, found: Found, pace: Pace, judge: Judge | None = None
    ) -> list[Doc]:
        """Each row, cut to the fields that the user may see. Raises `Refusal` for a refused one."""
        masks = await _visible_fields(judge or self.judge, access.checks, found)
        if masks.count(ALL) == len(masks):
            return [doc for doc, _ in found]
        docs: list[Doc] = []
        for (doc, _), mask in zip(found, masks, strict=True):
            if docs and pace.is_up():
                await pace.pause()
            docs.append(mask.show(doc))
        return docs

    def show_judged(self, doc: Doc, access: RowAccess, passed: Sequence[Validator]) -> Doc:
        """As `show`, for a row that was put to `judge` in a batch, and `passed` some validators."""
        return access.fields(passed).show(doc)

    def judge(self, validator: Validator, calls: Sequence[bytes]) -> asyncio.Future[str]:
        return self.guard.judge(self.caller, self.principal, validator, calls)

    def judge_slowly(self, validator: Validator, calls: Sequence[bytes]) -> Awaitable[str]:
        """For a validator that has proved slow for this user: it waits in the slow lane."""
        context, owner = self.principal.context, self.caller.owner
        return self.guard.sandbox.judge(validator, context, calls, owner, slow=True)

    async def judge_quickly(self, validator: Validator, calls: Sequence[bytes]) -> str:
        """Raises `TooSlow`."""
        (verdicts,) = await self.guard.sandbox.sweep(validator, [self.principal.context], calls)
        if verdicts is None:
            raise TooSlow
        return verdicts


class Crowd:
    """The same rows for many users. Each validator is asked once, about all users and rows."""

    __slots__ = ("_asked", "_checks", "_found")

    def __init__(self, access: ReadAccess, found: Found) -> None:
        self._found = found
        self._checks = access.checks
        self._asked = {check.validator: list(range(len(found))) for check in access.checks}
        """The places of the rows that each validator must see."""
        for place, (_, row) in enumerate(found):
            for validator, _ in row.guarded:
                self._asked.setdefault(validator, []).append(place)

    @property
    def needs_verdicts(self) -> bool:
        return bool(self._asked)

    async def judge(self, sandbox: Sandbox, doors: list[Door]) -> list[Verdicts]:
        contexts = [door.principal.context for door in doors]
        sweeps = [
            sandbox.sweep(validator, contexts, [encode((self._found[n][0],)) for n in places])
            for validator, places in self._asked.items()
        ]
        results = [await sweeps[0]] if len(sweeps) == 1 else await asyncio.gather(*sweeps)
        return list(zip(*results, strict=True))

    def show(self, verdicts: Verdicts) -> list[Doc]:
        """As `Door.show`, for all users who got these verdicts."""
        if not self._asked:
            return [access.fields(()).show(doc) for doc, access in self._found]
        said = dict(zip(self._asked, verdicts, strict=True))
        for check in self._checks:
            if "0" in (said[check.validator] or "0"):
                raise failed_check(check)
        passed: list[list[Validator]] = [[] for _ in self._found]
        for validator, places in self._asked.items():
            for place, verdict in zip(places, said[validator] or "", strict=True):
                if verdict == "1":
                    passed[place].append(validator)
        rows = zip(self._found, passed, strict=True)
        return [access.fields(some).show(doc) for (doc, access), some in rows]


def as_it_was_shown(doc: Doc, access: RowAccess) -> Doc:
    """A row that a watch has been sent, where validators admit rows but do not choose fields."""
    return access.widest().show(doc)


async def _visible_fields(judge: Judge, checks: Sequence[Check], found: Found) -> list[Mask]:
    """The fields that may be sent of each row. Raises `Refusal` if some row is not admitted."""
    accesses = {id(access): access for _, access in found}
    alike = found[0][1] if len(accesses) == 1 else None
    if alike and not (checks or alike.guarded):
        return [alike.fields(())] * len(found)
    if not (checks or alike or any(access.guarded for access in accesses.values())):
        return [access.fields(()) for _, access in found]
    calls = [encode((doc,)) for doc, _ in found]
    for check in checks:
        if "0" in await judge(check.validator, calls):
            raise failed_check(check)
    if alike and len(alike.guarded) == 1:
        # The usual case: the rows differ in nothing but what one validator says of them.
        validator = alike.guarded[0][0]
        verdicts = await judge(validator, calls)
        fields = alike.fields((validator,))
        if "0" not in verdicts:
            return [fields] * len(found)
        return [fields if verdict == "1" else alike.fields(()) for verdict in verdicts]
    passed = await _passed(judge, [access for _, access in found], calls)
    return [access.fields(some) for (_, access), some in zip(found, passed, strict=True)]


async def screen(
    sandbox: Sandbox, screening: Screening, docs: list[Doc], accesses: list[RowAccess | None]
) -> list[RowAccess | None]:
    """The accesses once the validators that must come first have spoken."""

    def judge(validator: Validator, calls: Sequence[bytes]) -> Awaitable[str]:
        return sandbox.judge(validator, screening.context, calls, screening.owner)

    left = {n: access for n, access in enumerate(accesses) if access is not None}
    calls = {n: encode((docs[n],)) for n in left}
    denied = dict.fromkeys(left, NONE)
    for veto in {veto: None for access in left.values() for veto in access.vetoes}:
        places = [n for n, access in left.items() if veto in access.vetoes]
        for n, verdict in zip(
            places, await judge(veto[0], [calls[n] for n in places]), strict=True
        ):
            if verdict != "1":
                denied[n] = union(denied[n], veto[1])
    left = {n: a.without(denied[n]) if a.vetoes else a for n, a in left.items() if denied[n] != ALL}
    for check in screening.checks:
        verdicts = await judge(check.validator, [calls[n] for n in left]) if left else ""
        if "0" in verdicts and not screening.quiet:
            raise failed_check(check)
        left = {n: left[n] for n, verdict in zip(left, verdicts, strict=True) if verdict == "1"}
    if screening.all_validators:
        passed = await _passed(judge, list(left.values()), [calls[n] for n in left])
        for n, some in zip(list(left), passed, strict=True):
            try:
                left[n] = RowAccess(left[n].fields(some))
            except Refusal:
                if not screening.quiet:
                    raise
                del left[n]
    return [left.get(n) for n in range(len(docs))]


async def _passed(
    judge: Judge, accesses: list[RowAccess], calls: list[bytes]
) -> list[list[Validator]]:
    """For each row, enough of the validators that accept it to settle its fields."""
    passed: list[list[Validator]] = [[] for _ in accesses]
    for validator in {v: None for access in accesses for v, _ in access.guarded}:
        places = [n for n, a in enumerate(accesses) if _could_add(validator, a, passed[n])]
        verdicts = await judge(validator, [calls[n] for n in places]) if places else ""
        for place, verdict in zip(places, verdicts, strict=True):
            if verdict == "1":
                passed[place].append(validator)
    return passed


def _could_add(validator: Validator, access: RowAccess, passed: list[Validator]) -> bool:
    guards = any(validator == guard for guard, _ in access.guarded)
    return guards and not (passed and access.fields(passed) == ALL)
