"""A client's `transaction` request: a list of writes, which are made all or not at all."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.request import WriteRequest
from horizon_py.engine.write.transaction import ConstraintBroken, OpenTransaction
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.frames import encode
from horizon_py.protocol.transactions import WriteFailed
from horizon_py.query.requests import Write
from horizon_py.query.values import Doc
from horizon_py.store.transactions import Change


class ClientTransaction:
    """One attempt at the writes. Their documents are numbered straight through, from 0."""

    def __init__(self, transaction: OpenTransaction, writes: Sequence[Write]) -> None:
        self._transaction = transaction
        self._writes = writes
        self._returning: list[WriteRequest] = []
        self._results: list[Doc] = []

    async def make(self, caller: Caller) -> "ClientTransaction":
        """Each write in turn, up to the first that fails."""
        seconds = self._transaction.scope.finder.limits.call_timeout
        try:
            async with asyncio.timeout(seconds):
                for first, run in _runs(self._writes):
                    await self.make_run(caller, first, run)
        except TimeoutError:
            message = f"A transaction may take {seconds} s. Nothing was changed."
            raise HorizonError(Code.TIMED_OUT, message) from None
        self._check_answer_size()
        return self

    async def results(self, finder: Finder) -> list[list[Doc]]:
        """`returning` gives each document as the last write left it, and no state in between."""
        changes, unchanged = self._transaction.work.changes, Change(None, None)
        for request in self._returning:
            collection = request.write.collection
            request.made = [
                (d, changes.get((collection, d.key), unchanged)) for d, _ in request.made
            ]
            await request.add_documents(finder)
        results = iter(self._results)
        return [[next(results) for _ in write.data] for write in self._writes]

    async def make_run(self, caller: Caller, first: int, run: Sequence[Write]) -> None:
        """The next writes, which are alike, and of which the first has that number."""
        write, docs = run[0], [doc for each in run for doc in each.data]
        joined = Write(write.collection, write.verb, docs, size=sum(each.size for each in run))
        self._transaction.scope.first_document = len(self._results)
        try:
            request = await self._transaction.write(caller, joined)
        except HorizonError as error:
            raise WriteFailed(error, write, first, 0) from None
        for result in request.results:
            if "error" in result:
                failure = HorizonError(result["code"], result["error"])
                raise _failed(failure, self._writes, len(self._results))
            self._results.append(result)
        if write.returning:
            self._returning.append(request)

    def _check_answer_size(self) -> None:
        """Many writes could each return one small document, which the last then makes large."""
        times = Counter((r.write.collection, d.key) for r in self._returning for d, _ in r.made)
        changes, limits = self._transaction.work.changes, self._transaction.scope.finder.limits
        size = sum(
            count * len(encode(changes[place].new))
            for place, count in times.items()
            if count > 1 and place in changes
        )
        if size > (most := limits.max_transaction_size):
            raise HorizonError(Code.MESSAGE_TOO_LARGE, f"A transaction may return {most} bytes.")


def blame(broken: ConstraintBroken, writes: Sequence[Write]) -> HorizonError:
    """The error, with the write that made the last change to the document at fault."""
    document = broken.cause.document
    return broken if document is None else _failed(broken, writes, document)


def _failed(error: HorizonError, writes: Sequence[Write], document: int) -> HorizonError:
    for number, write in enumerate(writes):
        if document < len(write.data):
            return WriteFailed(error, write, number, document)
        document -= len(write.data)
    return error


def _runs(writes: Sequence[Write]) -> Iterator[tuple[int, list[Write]]]:
    """Neighbours that can be one list, in one trip to the store, and the first's number."""
    first = 0
    for end in range(1, len(writes) + 1):
        if end == len(writes) or not _are_alike(writes[first], writes[end]):
            yield first, list(writes[first:end])
            first = end


def _are_alike(a: Write, b: Write) -> bool:
    return (a.collection, a.verb, a.returning) == (b.collection, b.verb, b.returning)
