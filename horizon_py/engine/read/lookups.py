"""Reads of one id under rules without conditions: the commonest request, served in batches.

`Fetch` gives the same results, at the cost of a task for each read and a validator job for each
row. Only plain successes and refusals end here. Whatever else happens, such as an error or a change
of rules on the way, hands the read to a `Fetch`, which starts afresh.
"""

import asyncio
from collections.abc import Coroutine
from functools import lru_cache, partial
from typing import Any, Protocol

import msgspec

from horizon_py.engine.read.door import Door
from horizon_py.engine.read.fetch import Fetch
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.reply import Reply
from horizon_py.engine.state.tasks import Tasks
from horizon_py.errors import HorizonError
from horizon_py.protocol import frames
from horizon_py.query.keys import token_of
from horizon_py.query.plans import is_id
from horizon_py.query.requests import Read
from horizon_py.query.values import ID, Doc, Json
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.access import Refusal, RowAccess
from horizon_py.rules.judge.alike import singled_out
from horizon_py.rules.judge.reads import authorize_read
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.validator import Validator

_BATCH_READS = 1000
_BATCHES_AT_ONCE = 2
_SAMPLE_ID = "$hz_sample$"


class LookupReply(Reply, Protocol):
    """Exactly one of `finish`, `fail` and `run` ends a lookup's part in the request."""

    def finish(self, body: bytes) -> None:
        """Send the last response."""

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Carry on with the request as a task."""


class _Lookup(msgspec.Struct, gc=False):
    id: Json
    read: Read
    reply: LookupReply
    door: Door
    access: RowAccess


def _plain_access(ruleset: Ruleset, principal: Principal, read: Read) -> RowAccess | None:
    """The access to the row, if no more than one validator has a say in it."""
    if read.include or read.filter is not None:
        return None
    try:
        access = authorize_read(ruleset, principal, read)
    except Refusal:
        return None
    row = None if access.screening or access.checks or not access.limit else access.unfiltered
    return row if row and len(row.guarded) <= 1 else None


@lru_cache(maxsize=1024)
def _for_most_ids(
    ruleset: Ruleset, principal: Principal, collection: str
) -> tuple[RowAccess | None, frozenset[bytes]]:
    """The plain access to a fetch of just an id, and the tokens of the ids that it is not for."""
    others = singled_out(ruleset, principal, collection, [ID])
    if others is None or token_of(_SAMPLE_ID) in others:
        return None, frozenset()
    options = {"collection": collection, "find": {"id": _SAMPLE_ID}}
    read = Read(collection, False, options, [{ID: _SAMPLE_ID}], 1)
    return _plain_access(ruleset, principal, read), others


class Lookups:
    """Gathers the reads of each collection, and judges each user's rows in one call."""

    def __init__(self, finder: Finder, guard: Guard, tasks: Tasks) -> None:
        self._finder = finder
        self._guard = guard
        self._tasks = tasks
        self._waiting: dict[str, list[_Lookup]] = {}
        self._busy: dict[str, int] = {}

    def take(self, caller: Caller, read: Read, reply: LookupReply) -> bool:
        """False if the read needs a `Fetch`."""
        clause, catalog = read.clauses[0], self._finder.catalog
        if len(clause) != 1 or ID not in clause or "find" not in read.options or read.watch:
            return False
        if read.collection not in catalog.metadata.collections or not is_id(clause[ID]):
            return False
        door = Door(self._guard, caller)
        ruleset, principal = door.ruleset, door.principal
        row, others = _for_most_ids(ruleset, principal, read.collection)
        if row is None or len(read.options) > 2 or (others and token_of(clause[ID]) in others):
            row = _plain_access(ruleset, principal, read)
        if row is None:
            return False
        lookup = _Lookup(clause[ID], read, reply, door, row)
        if read.collection in self._waiting:
            self._waiting[read.collection].append(lookup)
        else:
            self._waiting[read.collection] = [lookup]
            if (busy := self._busy.get(read.collection, 0)) < _BATCHES_AT_ONCE:
                self._busy[read.collection] = busy + 1
                self._tasks.start(self._work(read.collection))
        return True

    async def _work(self, collection: str) -> None:
        try:
            while batch := self._waiting.pop(collection, None):
                if len(batch) > _BATCH_READS:
                    batch, self._waiting[collection] = batch[:_BATCH_READS], batch[_BATCH_READS:]
                try:
                    docs = await self._finder.documents.get_batch(collection, [x.id for x in batch])
                except Exception:
                    # Each `Fetch` meets the same failure, and reports it.
                    for lookup in batch:
                        self._hand_over(lookup)
                else:
                    self._judge(batch, docs)
        finally:
            self._busy[collection] -= 1

    def _judge(self, batch: list[_Lookup], docs: list[Doc | None]) -> None:
        asked: dict[tuple[Principal, Validator], list[tuple[_Lookup, Doc]]] = {}
        for lookup, doc in zip(batch, docs, strict=True):
            if doc is None or not lookup.access.guarded:
                self._answer(lookup, doc, ())
            else:
                key = (lookup.door.principal, lookup.access.guarded[0][0])
                asked.setdefault(key, []).append((lookup, doc))
        encoded: dict[int, bytes] = {}
        for (_, validator), found in asked.items():
            door = found[0][0].door
            try:
                for _, doc in found:
                    if id(doc) not in encoded:
                        encoded[id(doc)] = frames.encode((doc,))
            except Exception:
                for lookup, _ in found:
                    self._hand_over(lookup)
                continue
            calls = [encoded[id(doc)] for _, doc in found]
            job = door.judge(validator, calls)
            job.add_done_callback(partial(self._judged, validator, found))
            door.caller.judging[job] = None

    def _judged(
        self, validator: Validator, found: list[tuple[_Lookup, Doc]], job: asyncio.Future[str]
    ) -> None:
        del found[0][0].door.caller.judging[job]
        if job.cancelled():
            for lookup, _ in found:
                self._hand_over(lookup)
            return
        for (lookup, doc), verdict in zip(found, job.result(), strict=True):
            self._answer(lookup, doc, (validator,) if verdict == "1" else ())

    def _answer(self, lookup: _Lookup, doc: Doc | None, passed: tuple[Validator, ...]) -> None:
        door = lookup.door
        try:
            if not door.is_open() or lookup.reply.congested:
                self._hand_over(lookup)
            else:
                rows = [] if doc is None else [door.show_judged(doc, lookup.access, passed)]
                lookup.reply.finish(frames.rows(rows, complete=True))
        except HorizonError as error:
            lookup.reply.fail(error)
        except Refusal as refusal:
            lookup.reply.fail(door.refuse(refusal, lookup.read))
        except Exception:
            self._hand_over(lookup)

    def _hand_over(self, lookup: _Lookup) -> None:
        lookup.reply.run(
            Fetch(self._finder, self._guard, lookup.door.caller, lookup.read, lookup.reply).run()
        )
