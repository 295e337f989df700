"""A real gateway is killed the moment that it has acknowledged the removal of users."""

import asyncio

import pytest

from tests.faults.conftest import clustered, embedded, site  # noqa: F401
from tests.support.server import token_for
from tests.support.wire import WireError, eventually


async def test_tokens_stay_ended_after_a_kill(site):  # noqa: F811
    server = await site.serve(None, "--allow-passwords", "yes", "--auto-create-collection", "yes")
    user_id = (await site.hz("user", "add", "ann", "--password", "a long password")).strip()
    admin, token = await site.admin(), token_for(user_id)
    await site.connect(token)
    assert "argon2" in await site.hz("export")
    await admin.put("users", {"id": user_id}, verb="remove")
    server.kill()

    await asyncio.to_thread(server.start)

    async def is_erased():
        return "argon2" not in await site.hz("export")

    await eventually(is_erased)
    await (await site.admin()).put("users", {"id": user_id, "groups": ["default"]})
    with pytest.raises(WireError, match="this login has ended"):
        await site.connect(token)
