"""A transaction gets a client nothing that its writes, sent one by one, would be refused."""

import pytest

from tests.api.conftest import write_functions
from tests.auth.wire import ending
from tests.engine.write.conftest import codes
from tests.engine.write.test_transactions import outcome

SCHEMA = """
[collections.users]
references.team = {to = "teams", on_delete = "clear"}
[collections.teams]
[collections.invoices]
[collections.payments]
references.invoice = {to = "invoices"}
[collections.tickets]
[collections.owners]
unique = [["team"]]
[collections.notices]
[collections.carts]
[collections.coupons]
unique = [["code"]]
references.cart = {to = "carts", on_delete = "cascade"}
[collections.gifts]

[groups.authenticated.rules.bill]
template = "collection('invoices').insert(any())"
[groups.authenticated.rules.cancel]
template = "collection('invoices').remove(any())"
[groups.authenticated.rules.teams]
template = "collection('teams').remove(any())"
where = "{of: user('team')}"
[groups.chiefs.rules.appoint]
template = "collection('users').update({id: any(), groups: any()})"
""" + "".join(
    f"[groups.authenticated.rules.{name}]\ntemplate = \"collection('{name}').anyWrite()\"\n"
    for name in ("tickets", "owners", "notices", "carts", "coupons")
)

HOOKS = """
@before_write("tickets", atomic=True)
async def pay(call, before, after):
    if call.user["credits"] < 1:
        raise Refuse("No credit.")
    await call.admin("users").update({"id": call.user["id"], "credits": add(-1)})
    return after

@before_write("notices")
async def owners_only(call, before, after):
    owners = await call.admin("owners").find_all({"team": 1}).fetch()
    if call.user["id"] not in [owner["user"] for owner in owners]:
        raise Refuse("Owners only.")
    return after

@before_write("coupons", atomic=True)
async def redeem(call, before, after):
    if not before:
        await call.admin("gifts").insert({"to": call.user["id"]})
    return after
"""


@pytest.fixture
async def gateway(serve, tmp_path):
    write_functions(tmp_path, HOOKS)
    return await serve(SCHEMA)


async def test_a_row_that_restrict_keeps_cannot_be_made_anew(gateway):
    eve = await gateway.user("eve")
    await gateway.admin.put("invoices", {"id": 1, "sum": 100}, {"id": 2, "sum": 100})
    await gateway.admin.put("payments", {"invoice": 1})
    for id, expected in [(1, ("still_referenced", 1)), (2, "ok")]:
        anew = [("remove", "invoices", {"id": id}), ("insert", "invoices", {"id": id, "sum": 1})]
        assert await outcome(eve, *anew) == expected


async def test_each_document_of_a_list_is_judged_for_the_user_as_the_last_left_them(gateway):
    admin, ann = gateway.admin, await gateway.user("ann")
    await admin.put("teams", {"id": 1, "of": 1}, {"id": 2, "of": 1})
    await admin.put("users", {"id": "ann", "groups": ["authenticated", "chiefs"], "team": 1})
    await admin.put("users", {"id": "bob", "groups": []})
    resign, appoint = {"id": "ann", "groups": []}, {"id": "bob", "groups": ["chiefs"]}
    assert await outcome(ann, ("update", "users", resign, appoint)) == ("not_permitted", 0)
    first, second = (("remove", "teams", {"id": id}) for id in (1, 2))
    assert await outcome(ann, first, second) == ("not_permitted", 1)
    assert await outcome(ann, second, first) == "ok"
    assert await outcome(ann, ("update", "users", appoint, resign)) == "ok"


async def test_a_hook_sees_the_user_as_the_transaction_has_left_them(gateway):
    eve, ticket = await gateway.user("eve"), ("insert", "tickets", {})
    await gateway.admin.put("users", {"id": "eve", "credits": 2}, verb="update")
    assert await outcome(eve, *[ticket] * 3) == ("refused", 2)
    assert await outcome(eve, *[ticket] * 2) == "ok"
    assert await codes(eve, "insert", "tickets", {}) == ["refused"]


async def test_a_hook_does_not_rest_on_a_row_that_breaks_a_constraint(gateway):
    eve = await gateway.user("eve")
    await gateway.admin.put("owners", {"team": 1, "user": "ann"})
    claim = ("insert", "owners", {"id": 1, "team": 1, "user": "eve"})
    as_owner = [claim, ("insert", "notices", {}), ("remove", "owners", {"id": 1})]
    assert await outcome(eve, *as_owner) == ("not_unique", 1)


@pytest.mark.parametrize("way_out", ["coupons", "carts"])
async def test_what_a_hook_gave_for_a_row_that_breaks_a_constraint_is_not_kept(gateway, way_out):
    ann, eve = await gateway.user("ann"), await gateway.user("eve")
    await ann.put("coupons", {"id": "a", "code": "a"}, {"id": "b", "code": "b"})
    await eve.put("carts", {"id": 1})
    used = ("insert", "coupons", {"id": 1, "code": "a", "cart": 1})
    assert await outcome(eve, used, ("remove", way_out, {"id": 1})) == ("not_unique", 1)
    assert {gift["to"] for gift in await gateway.admin.fetch("gifts")} == {"ann"}
    swap = ("update", "coupons", {"id": "a", "code": "b"}, {"id": "b", "code": "a"})
    assert await outcome(ann, swap) == "ok"


async def test_a_user_who_is_removed_and_made_again_loses_their_tokens(gateway):
    ann = await gateway.user("ann")
    again = [("remove", "users", {"id": "ann"}), ("insert", "users", {"id": "ann", "groups": []})]
    assert await outcome(gateway.admin, *again) == "ok"
    assert await ending(ann) == "user_deleted"
