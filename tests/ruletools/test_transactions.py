"""What `explain`, `check`, `suggest` and `save` know of transactions."""

import pytest

from horizon_py.errors import HorizonError
from horizon_py.functions.project import load_project
from horizon_py.ruletools.check.check import check_schema
from horizon_py.schema.dump import dump_schema
from horizon_py.schema.file import parse_schema
from tests.ruletools.explain.test_explain import ask
from tests.support.commands import hz
from tests.support.server import ServerProcess
from tests.support.wire import Client

SCHEMA = """
transactions = true
[collections.teams]
unique = [["name"]]
[collections.members]

[groups.authenticated.rules.found]
template = "collection('teams').anyWrite()"
check = "{owner: userId()}"
[groups.authenticated.rules.join]
template = "collection('members').insert(anyObject())"
check = "exists('teams', {id: outer('team'), owner: userId()})"
"""
FUNCTIONS = """from horizon_py import before_write, function

@function(atomic=True)
async def buy(call): ...

@function
async def look(call): ...

@before_write("users", atomic=True)
async def number(call, before, after): ...
"""
FOUND = "tx('teams').insert({id: 1, name: 'a', owner: userId()})"
JOIN = "tx('members').insert({id: 2, team: 1})"


def transaction(*writes):
    return f"await hz.transaction((tx) => {{ {'; '.join(writes)} }});"


async def test_explain_judges_each_write_after_those_before_it(serve):
    gateway = await serve(SCHEMA)
    await gateway.user("ada")
    found = await ask(gateway, "ada", transaction(FOUND, JOIN))
    assert found.verdict == "allowed"
    assert [(m.rule.rpartition(".")[2], m.text[:19]) for m in found.rules] == [
        ("found", "(write 1) covers it"),
        ("join", "(write 2) covers it"),
    ]
    assert found.result[1] == "would create {id: 2, team: 1} in members"

    found = await ask(gateway, "ada", transaction(JOIN, FOUND))
    assert (found.verdict, found.result) == ("refused", [])
    assert 'Write 1 of the transaction (insert on "members")' in found.reasons[-1]
    assert "covers it, but" in found.rules[0].text

    assert await gateway.admin.ids("teams") == await gateway.admin.ids("members") == []

    await gateway.admin.put("teams", {"id": 3, "name": "a", "owner": "ada"})
    rename = "tx('teams').update({id: 3, name: 'b'})"
    assert (await ask(gateway, "ada", transaction(FOUND))).verdict == "not_unique"
    assert (await ask(gateway, "ada", transaction(FOUND, rename))).verdict == "allowed"
    saved = dump_schema(await gateway.store.metadata())
    assert parse_schema(saved, "saved", None).rules.transactions is True


async def test_explain_names_the_key_that_rethinkdb_lacks(serve):
    gateway = await serve("[collections.members]")
    found = await ask(gateway, "admin", transaction(JOIN))
    if gateway.store.has_transactions:
        assert found.verdict == "allowed"
    else:
        assert "transactions = true" in found.reasons[0]


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_a_malformed_transaction_is_named(serve):
    gateway = await serve(SCHEMA)
    for text, error in (
        (transaction(), "has no write"),
        (transaction("tx('teams').find(1).fetch()"), "only writes"),
        (transaction("tx('teams').insert(1)"), "Write 1"),
        ("hz.transaction(async (tx) => {})", "async"),
        ("hz.transaction([])", "takes a function"),
    ):
        with pytest.raises(HorizonError, match=error):
            await ask(gateway, "admin", text)


def test_check_warns_of_atomic_code_without_transactions(tmp_path):
    (tmp_path / "functions.py").write_text(FUNCTIONS)
    project, path = load_project(tmp_path / "functions.py"), tmp_path / "schema.toml"

    def warnings(schema):
        path.write_text(schema)
        return [(f.place[-2:], f.kind, f.rule) for f in check_schema(path, project)]

    assert warnings("") == [
        (":3", "no-transactions", "@function buy"),
        (":9", "no-transactions", "@before_write number"),
    ]
    assert warnings("transactions = true") == warnings('collections.a.unique = [["b"]]') == []


async def test_a_server_warns_too_and_suggest_covers_a_transaction(tmp_path):
    (app := tmp_path / "app" / ".hz").mkdir(parents=True)
    (app / "functions.py").write_text(FUNCTIONS)
    with ServerProcess(app.parent, "--dev") as server:
        server.wait_for(r"warning \[no-transactions\]: @function buy")
        client = await Client.connect(server.url, method="anonymous")
        writes = [
            {"type": "insert", "options": {"collection": name, "data": [{"by": client.id}]}}
            for name in ("teams", "members")
        ]
        await client.request("transaction", writes=writes)
        await client.close()
    rules = parse_schema(hz("schema", "suggest", cwd=app.parent), "suggested", None).rules
    assert rules.transactions
    names = {name for group in rules.groups.values() for name in group.rules}
    assert names >= {"insert_teams", "insert_members"}
