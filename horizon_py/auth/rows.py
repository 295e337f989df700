"""Reading and changing rows in the table of logins, which other gateways change too."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import Final

from horizon_py.engine.state.documents import Documents
from horizon_py.errors import Code, HorizonError
from horizon_py.query.indexes import PRIMARY, Bound, Scan
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import LOGINS, Change

CODE: Final = "hz:code"
"""The first item of the ids of mailed codes."""

_TRIES = 8


async def revise(
    documents: Documents, row_id: Json, change: Callable[[Doc | None], Doc | None]
) -> Doc | None:
    """Store what `change` makes of the row, and return it. None stands for no row."""
    for _ in range(_TRIES):
        old = await documents.get(LOGINS, row_id)
        new = change(old)
        new = None if new is None else {**new, "id": row_id}
        if new == old or await documents.commit(LOGINS, Change(old, new)):
            return new
    raise contended()


async def pages_under(documents: Documents, *prefix: str) -> AsyncGenerator[list[Doc], None]:
    """The rows whose ids begin with these items."""
    past = [*prefix[:-1], prefix[-1] + " "]
    scan = Scan(PRIMARY, low=Bound(list(prefix), closed=True), high=Bound(past, closed=False))
    async with aclosing(documents.scan(LOGINS, scan)) as pages:
        async for page in pages:
            yield page


def contended() -> HorizonError:
    return HorizonError(Code.UNAVAILABLE, "The account is being changed. Try again.")
