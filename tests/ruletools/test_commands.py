"""The commands themselves, on the examples of docs/tools.md."""

import json
import sqlite3
from contextlib import closing

import pytest

from horizon_py.store.base import Change
from horizon_py.store.sqlite.store import SqliteStore
from tests.ruletools import test_transactions
from tests.ruletools.cases import test_steps
from tests.ruletools.pages import replay, shell, snippets
from tests.support.rethinkdb import r

SCHEMA = snippets("rules.md")[0][1]
EXPLAIN, TRANSACTION, MISTAKE, WAIVER, CASES, STEPS, REQUESTS = (
    text for _, text in snippets("tools.md")
)


@pytest.fixture
def project(tmp_path):
    (tmp_path / ".hz").mkdir()
    (tmp_path / ".hz" / "schema.toml").write_text(SCHEMA)
    return tmp_path


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return list(database.iterdump())


async def test_explain_reads_the_store_of_a_running_server_and_changes_nothing(project):
    shell("hz schema apply", project)
    path = project / ".hz" / "data.sqlite"
    owner = SqliteStore(path, owner=True)
    await owner.open(create=False)
    try:
        ada = {"id": "ada", "groups": ["default", "authenticated"]}
        await owner.commit("users", [Change(None, ada)])
        before = dump(path)
        replay(EXPLAIN, project)
        write = "\"collection('notes').store({text: 'x'})\""
        assert json.loads(shell(f"hz explain --json --as ada {write}", project))["validators"] == [
            "groups.authenticated.rules.add_note said yes to 1 document"
        ]
        assert shell(f"hz explain {write}", project).split()[:2] == ["verdict", "refused"]
        assert "no user" in shell(f"hz explain --as bob {write}", project, 1)
        assert "Unicode" in shell(f"hz explain --as \"$(printf '\\377')\" {write}", project, 1)
        assert "JSON object" in shell(f"hz explain --as ada --claims 1 {write}", project, 2)
        assert dump(path) == before
    finally:
        await owner.close()


def test_explain_takes_a_transaction(project):
    (project / ".hz" / "schema.toml").write_text(test_transactions.SCHEMA)
    (project / "ada.json").write_text('{"id": "ada", "groups": ["default", "authenticated"]}')
    shell("hz schema apply && hz import ada.json --collection users", project)
    replay(TRANSACTION, project)


def test_test_takes_steps(project):
    (project / ".hz" / "schema.toml").write_text(test_steps.SCHEMA)
    (project / ".hz" / "functions.py").write_text(test_steps.FUNCTIONS)
    (project / ".hz" / "shop.test.toml").write_text("users = {ada = {}, bob = {}}\n" + STEPS)
    assert "1 passed, 0 failed" in shell("hz schema test", project)


def test_explain_makes_no_embedded_store(project):
    (project / ".hz" / "config.toml").write_text("auto_create_collection = true")
    assert "not initialised" in shell("hz explain \"collection('notes')\"", project, 1)
    assert {path.name for path in (project / ".hz").iterdir()} == {"config.toml", "schema.toml"}


def test_explain_makes_no_database(project, rethinkdb):
    flags = f"--connect 127.0.0.1:{rethinkdb.port} --project-name unexplained"
    assert "not initialised" in shell(f"hz explain {flags} \"collection('notes')\"", project, 1)
    with rethinkdb.connect() as connection:
        assert "unexplained" not in r.db_list().run(connection)


def test_check_finds_the_misspelt_field(project):
    (project / ".hz" / "schema.toml").write_text(MISTAKE)
    assert 'no field "salry"; did you mean salary?' in shell("hz schema check --strict", project, 1)


def test_check_fails_on_errors_and_with_strict_on_warnings(project):
    schema = project / ".hz" / "schema.toml"
    schema.write_text(f"[collections.letters]\n{WAIVER}")
    assert "no warnings" in shell("hz schema check --strict", project)
    schema.write_text(f"[collections.letters]\n{WAIVER.replace('ignore', '')}")
    assert ".hz/schema.toml:3: warning [visitors-write]" in shell("hz schema check", project)
    shell("hz schema check --strict .hz/schema.toml", project, 1)
    schema.write_text(WAIVER)
    assert "schema.toml:3: " in shell("hz schema check", project, 1)
    assert [path.name for path in schema.parent.iterdir()] == ["schema.toml"]


def test_test_fails_if_any_case_of_any_file_does(project):
    as_visitor = '[[cases]]\nas = "visitor"\nexpect = "refused"\nrequest = "{}"\n'
    (project / "good.toml").write_text(
        CASES + "".join(map(as_visitor.format, REQUESTS.splitlines()))
    )
    (project / "bad.toml").write_text(CASES.replace('"refused"', '"allowed"'))
    assert shell("hz schema test good.toml", project) == "good.toml: 11 passed, 0 failed.\n"
    printed = shell("hz schema test bad.toml good.toml", project, 1)
    assert "FAILED bad.toml:17: " in printed and "bad.toml: 2 passed, 1 failed." in printed
    assert "Cannot read" in shell("hz schema test missing.toml", project, 1)
    assert "Name a file" in shell("hz schema test", project, 2)
