"""A client's `transaction` request: a list of writes, which are made all or not at all."""

import asyncio
from collections.abc import Sequence

from msgspec.structs import replace

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.write.request import WriteRequest
from horizon_py.engine.write.transaction import ConstraintBroken, OpenTransaction
from horizon_py.engine.write.work import Step
from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.transactions import WriteFailed
from horizon_py.query.requests import Write
from horizon_py.store.transactions import Change


async def make_writes(
    transaction: OpenTransaction, caller: Caller, writes: Sequence[Write]
) -> list[WriteRequest]:
    """Each write in turn, up to the first document that fails. None has its `returning` yet."""
    seconds = transaction.finder.limits.call_timeout
    try:
        async with asyncio.timeout(seconds):
            return [await make_write(transaction, caller, writes, n) for n in range(len(writes))]
    except TimeoutError:
        message = f"A transaction may take {seconds} s. Nothing was changed."
        raise HorizonError(Code.TIMED_OUT, message) from None


async def make_write(
    transaction: OpenTransaction, caller: Caller, writes: Sequence[Write], number: int
) -> WriteRequest:
    write = writes[number]
    transaction.scope.write_number = number
    try:
        request = await transaction.write(caller, replace(write, returning=False))
    except HorizonError as error:
        raise WriteFailed(error, write, number, 0) from None
    for document, result in enumerate(request.results):
        if "error" in result:
            raise WriteFailed(
                HorizonError(result["code"], result["error"]), write, number, document
            )
    return request


def blame(broken: ConstraintBroken, writes: Sequence[Write]) -> HorizonError:
    """The error, with the write that made the last change to the document at fault."""
    step: Step | None = broken.cause.step
    return broken if step is None else WriteFailed(broken, writes[step.write], *step)


async def add_final_documents(
    transaction: OpenTransaction,
    finder: Finder,
    writes: Sequence[Write],
    requests: Sequence[WriteRequest],
) -> None:
    """`returning` gives each document as the last write left it, and no state in between."""
    changes, unchanged = transaction.work.changes, Change(None, None)
    for write, request in zip(writes, requests, strict=True):
        if write.returning:
            drafts = [draft for draft, _ in request.made]
            request.made = [(d, changes.get((write.collection, d.key), unchanged)) for d in drafts]
            await request.add_documents(finder)
