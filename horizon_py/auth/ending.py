"""Logging a user out everywhere. It needs no secret, so commands can do it beside a server."""

import asyncio
import time

from horizon_py.auth.rows import pages_under, revise
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.grants import LOGIN, account_id, cut_off
from horizon_py.query.values import Doc, Json


async def end_logins(documents: Documents, user_id: Json) -> float:
    """End the user's logins, and other programs' tokens that are older than the time returned."""
    not_before = cut_off(time.time())

    def logged_out(account: Doc | None) -> Doc:
        account = account or {"user_id": user_id}
        return {**account, "not_before": max(not_before, account.get("not_before", 0))}

    # First, so that no older token becomes a login after the rows have been listed.
    key = account_id(user_id)
    await revise(documents, key, logged_out)
    async for page in pages_under(documents, LOGIN, key[1]):
        await asyncio.gather(*(revise(documents, row["id"], lambda _: None) for row in page))
    return not_before
