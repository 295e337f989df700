"""Judges a client's transaction in full, and commits nothing."""

from collections.abc import Awaitable, Callable, Sequence

from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.turns import Contender
from horizon_py.engine.write.client_transaction import ClientTransaction, blame
from horizon_py.engine.write.constrain import finish
from horizon_py.engine.write.pipeline import Pipeline
from horizon_py.engine.write.scope import Scope
from horizon_py.engine.write.transaction import ConstraintBroken, OpenTransaction
from horizon_py.engine.write.work import Work
from horizon_py.errors import no_transactions
from horizon_py.query.requests import Write


async def rehearse_transaction(
    finder: Finder,
    guard: Guard,
    caller: Caller,
    writes: Sequence[Write],
    before_each: Callable[[Finder, int], Awaitable[None]] | None = None,
) -> Work:
    """Gives what would be committed, or raises the client's `HorizonError`. No hook runs.

    `before_each` gets the number of each write that is reached, and the rows as that one sees them.
    """
    documents, limits = finder.documents, finder.limits
    if not documents.store.has_transactions:
        raise no_transactions()
    pipeline: Pipeline = Pipeline(
        finder, guard, lambda attempt, work: OpenTransaction(pipeline, attempt.scope, work)
    )
    contender = Contender(documents.committer.turns, caller.owner, limits.call_timeout)
    scope, work = Scope(finder, None, Budget(limits), contender), Work(documents.store.history.now)
    async with OpenTransaction(pipeline, scope, work) as transaction:
        made = ClientTransaction(transaction, writes)
        for number, write in enumerate(writes):
            if before_each:
                await before_each(transaction.scope.finder, number)
            await made.make_run(caller, number, [write])
    if violation := (await finish(finder, pipeline.links, [work])).get(work):
        raise blame(ConstraintBroken(violation.error, work.causes[violation.place]), writes)
    return work
