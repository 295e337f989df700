"""The ticket shop of docs/transactions.md."""

import asyncio
import re

from horizon_py import Refuse
from tests.api.conftest import write_functions
from tests.support.server import ROOT

PAGE = (ROOT / "docs" / "transactions.md").read_text()


def shown(file):
    return "\n".join(re.findall(rf"```\w+\n# \.hz/{file}\n(.*?)```", PAGE, re.DOTALL))


async def test_twenty_buyers_of_three_seats(serve, connect, tmp_path):
    write_functions(tmp_path, shown("functions.py"))
    gateway = await serve(shown("schema.toml"))
    await gateway.admin.put("events", {"id": "gig", "seats": 3})
    buyers = [await connect(gateway, f"user{n}") for n in range(20)]
    calls = [buyer.call("buy", event="gig") for buyer in buyers]
    answers = await asyncio.gather(*calls, return_exceptions=True)
    assert [str(one) for one in answers if isinstance(one, Refuse)] == ["Sold out."] * 17
    tickets = [ticket for buyer in buyers for ticket in await buyer("tickets").fetch()]
    assert {ticket["id"] for ticket in tickets} == {one for one in answers if type(one) is str}
    assert sorted(ticket["number"] for ticket in tickets) == [1, 2, 3]
