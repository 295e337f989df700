"""Each way to put a schema in force warns of its mistakes, and a deleted rule goes."""

import re
import subprocess

import pytest
from aiohttp import web

import horizon_py
from horizon_py.cli.start_schema import StartSchema
from horizon_py.config.load import load_settings
from horizon_py.schema.stored import from_stored
from horizon_py.store.base import ADMIN_GROUP, StoredRules
from tests.support.commands import environment, hz
from tests.support.server import HZ, ROOT, SECRET, ServerProcess
from tests.support.wire import Client

STAFF = """
[collections.staff]
shape = "{name: string(), salary: number()}"
"""
DIRECTORY = """
[groups.default.rules.directory]
template = "collection('staff').anyRead()"
hide = ["salry"]
"""
HOOK = """from horizon_py import before_write
print("loading")
@before_write("staf")
def guard(call, before, after): return after
"""
OF_THE_RULE = r'\[unknown-field\]: groups.default.rules.directory: .*"salry"; did you mean salary\?'
OF_THE_HOOK = r"functions.py:3: warning \[unknown-collection\]: .*did you mean staff\?"


def run(project, *arguments, status=0):
    done = subprocess.run(
        [*HZ, *arguments], cwd=project, env=environment(), capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    return done


def warns_of_both(text):
    return [len(re.findall(pattern, text)) for pattern in (OF_THE_RULE, OF_THE_HOOK)] == [1, 1]


@pytest.fixture
def mistaken(project):
    (project / ".hz/schema.toml").write_text(STAFF + DIRECTORY)
    (project / ".hz/functions.py").write_text(HOOK)
    return project


def test_check_warns_and_strict_fails(mistaken):
    printed = run(mistaken, "schema", "check", "--strict", status=1).stdout
    assert warns_of_both(printed) and "loading" not in printed
    assert warns_of_both(run(mistaken.parent, "schema", "check", "app/.hz/schema.toml").stdout)


def test_apply_warns_and_applies_and_then_a_start_warns(mistaken, store_flags):
    done = run(mistaken, "schema", "apply", *store_flags)
    assert warns_of_both(done.stderr) and "schema.toml:5: warning" in done.stderr
    assert "Applied to" in done.stdout
    (mistaken / ".hz/schema.toml").unlink()
    with ServerProcess(mistaken, *store_flags) as server:
        assert warns_of_both(server.log)


def test_an_update_is_checked_with_the_stored_rules_that_it_keeps(project):
    hz("schema", "apply", "-", cwd=project, stdin=f"[collections.staff]{DIRECTORY}".encode())
    (project / "shape.toml").write_text(STAFF)
    assert re.search(OF_THE_RULE, run(project, "schema", "apply", "shape.toml", "--update").stderr)
    assert run(project, "schema", "apply", "shape.toml", "--dry-run").stderr == ""


def test_functions_that_do_not_load_stop_neither_check_nor_apply(mistaken):
    (mistaken / ".hz/functions.py").write_text("import not_installed_here")
    for command in ("check", "apply"):
        done = run(mistaken, "schema", command)
        assert "no hook is checked" in done.stderr
        assert re.search(OF_THE_RULE, done.stdout + done.stderr)


async def test_a_mounted_gateway_warns(mistaken, caplog):
    app = web.Application()
    horizon_py.mount(app, mistaken, schema_file=".hz/schema.toml", token_secret=SECRET)
    runner = web.AppRunner(app)
    await runner.setup()
    await runner.cleanup()
    assert warns_of_both(caplog.text)


def test_dev_mode_warns_once_when_it_reloads_a_mistake(project):
    (project / ".hz/schema.toml").write_text(STAFF)
    with ServerProcess(project, "--dev") as server:
        assert "warning [" not in server.log
        (project / ".hz/schema.toml").write_text(STAFF + DIRECTORY)
        server.wait_for(OF_THE_RULE)
        (project / ".hz/functions.py").write_text(HOOK)
        server.wait_for(OF_THE_HOOK)
        assert warns_of_both(server.log)


async def test_a_deleted_rule_stays_unless_the_project_prunes(project, store_flags):
    async def start(schema):
        (project / "s.toml").write_text(schema)
        flags = ["--schema-file", "s.toml", "--allow-unauthenticated", *store_flags]
        with ServerProcess(project, *flags) as server:
            visitor = await Client.connect(server.url)
            allowed = await visitor.allowed("query", "staff")
            await visitor.close()
        return allowed, server.log

    await start(f'{STAFF}indexes = ["name"]\n[collections.old]\n{DIRECTORY}')
    allowed, log = await start(STAFF)
    assert allowed and "they stay in force" in log

    hz("init", cwd=project)
    allowed, log = await start(STAFF)
    assert not allowed and "- rule groups.default.rules.directory" in log
    assert "- index" not in log and "- collection" not in log and "stay in force" not in log


async def test_the_rules_that_horizon_wrote_are_not_pruned(project, store, caplog):
    theirs = {"id": "staff", "rules": {"all": {"template": "any()"}}}
    await store.put_rules(StoredRules([ADMIN_GROUP, theirs], None))
    (project / "s.toml").write_text(STAFF)
    flags = {"schema_file": "s.toml", "prune_rules": True}
    await StartSchema(load_settings(project, flags, environment={})).apply(store)
    assert from_stored((await store.metadata()).rules).groups["staff"].rules == theirs["rules"]
    assert "stay in force" in caplog.text


def test_the_templates_the_examples_and_the_compose_file_prune():
    projects = [*ROOT.glob("examples/*/.hz"), *ROOT.glob("horizon_py/cli/templates/*/.hz")]
    assert len(projects) >= 4
    assert all(load_settings(p.parent, {}, environment={}).prune_rules for p in projects)
    variables = dict(
        re.findall(r'(HZ_\w+): "?([^"\n]+)', (ROOT / "docker-compose.yml").read_text())
    )
    assert load_settings(ROOT, {}, environment=variables).prune_rules
