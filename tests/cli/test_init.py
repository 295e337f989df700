"""`hz init` among files that exist, judged by real git; and the React app that it makes."""

import asyncio
import json
import os
import re
import subprocess

import pytest
from click.testing import CliRunner
from playwright.async_api import expect

from horizon_py.cli.init import command
from horizon_py.cli.schema_files import read_schema
from horizon_py.errors import SetupError
from tests.support.apps import PATH, enter, link_packages, npm_run
from tests.support.browser import browser, visit  # noqa: F401
from tests.support.commands import environment, free_port, http_get, hz, serving
from tests.support.server import HZ, ROOT

PRIVATE = [
    ".hz/secrets.toml",
    ".hz/data.sqlite",
    ".hz/data.sqlite-wal",
    ".hz/shapes.json",
    "rethinkdb_data/metadata",
    "horizon-key.pem",
]
SLOW = {"timeout": 30_000}


def init(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False).output


def git(folder, *arguments):
    alone = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "PATH": PATH}
    return subprocess.check_output(["git", *arguments], cwd=folder, env=alone, text=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def committed_of(project):
    """What `git add` takes, once the project has been used."""
    for name in PRIVATE:
        (project / name).parent.mkdir(exist_ok=True)
        (project / name).touch()
    git(project, "add", ".")
    return set(git(project, "ls-files").splitlines())


@pytest.mark.parametrize("place", [".", "apps/web"])
@pytest.mark.parametrize(
    "existing",
    [
        None,
        b"",
        b"*.log",
        b"*.log\r\nbuild/\r\n",
        b"\xef\xbb\xbf*.log\n",
        b"# caf\xe9\n*.log\n",
        b"# horizon-key.pem\n rethinkdb_data\n",
        b"horizon-key.pem\n.hz/secrets.toml\n!*.pem\n!*.toml\n",
        b"*\n!*/\n!*.*\n!metadata\n",
    ],
)
def test_git_takes_no_secret_and_no_data(tmp_path, existing, place):
    git(tmp_path, "init", "-q")
    if existing is not None:
        (tmp_path / ".gitignore").write_bytes(existing)
    project = tmp_path / place
    assert "Warning" not in init(project)
    committed = committed_of(project)
    assert {".hz/config.toml", ".hz/schema.toml", ".hz/.gitignore"} <= committed
    assert not committed & set(PRIVATE)
    if existing:
        now = (tmp_path / ".gitignore").read_bytes()
        assert now.splitlines()[: len(existing.splitlines())] == existing.splitlines()

    files = contents(project)
    assert not re.search("Created|Added", init(project))
    assert contents(project) == files


@pytest.mark.parametrize("kind", ["utf-16", "link"])
def test_a_gitignore_that_git_cannot_read_is_left_and_reported(tmp_path, kind):
    git(tmp_path, "init", "-q")
    if kind == "link":
        (tmp_path / "shared").write_text("*.log\n")
        (tmp_path / ".gitignore").symlink_to("shared")
    else:
        (tmp_path / ".gitignore").write_text("*.log\r\n", "utf-16")
    before = (tmp_path / ".gitignore").read_bytes()
    assert re.search("Warning: .*rethinkdb_data horizon-key.pem", init(tmp_path))
    assert (tmp_path / ".gitignore").read_bytes() == before
    assert not committed_of(tmp_path) & {name for name in PRIVATE if name.startswith(".hz/")}


def test_a_secret_that_is_tracked_already_is_reported(project):
    git(project, "init", "-q")
    assert set(PRIVATE) <= committed_of(project)
    advice = re.search("`git (.*)`", init(project))[1]
    git(project, *advice.split())
    assert not committed_of(project) & set(PRIVATE)


@pytest.mark.parametrize("template", ["page", "react"])
def test_a_new_project_has_transactions_on_every_store(tmp_path, template):
    init(tmp_path, "--template", template)
    assert read_schema(tmp_path / ".hz/schema.toml").rules.transactions is True


def test_the_react_app_is_not_mixed_into_another(tmp_path):
    (tmp_path / "package.json").write_text("{}")
    with pytest.raises(SetupError, match=r"already has package\.json.*hz client"):
        init(tmp_path, "--template", "react")
    assert [path.name for path in tmp_path.iterdir()] == ["package.json"]


def test_the_react_app_in_a_new_repository_and_again_after_edits(tmp_path):
    git(tmp_path, "init", "-q")
    (tmp_path / "README.md").write_text("Mine")
    (tmp_path / ".gitignore").write_text("*.log")
    init(tmp_path, "--template", "react")
    link_packages(tmp_path)
    committed = committed_of(tmp_path)
    assert {"src/App.tsx", "vendor/horizon-py/bundle/react.mjs"} <= committed
    assert not [name for name in committed if name in PRIVATE or "node_modules" in name]
    assert (tmp_path / "README.md").read_text() == "Mine"

    (tmp_path / "src/App.tsx").write_text("// Changed")
    files = contents(tmp_path / "src")
    assert "Created" not in init(tmp_path, "--template", "react")
    assert contents(tmp_path / "src") == files


@pytest.fixture
def app(tmp_path):
    hz("init", "my-app", "--template", "react", cwd=tmp_path)
    link_packages(tmp_path / "my-app")
    return tmp_path / "my-app"


@pytest.mark.parametrize("folder", ["horizon_py/cli/templates/react", "examples/tracker"])
def test_the_apps_ask_for_the_versions_that_are_tested(folder):
    tested = json.loads((ROOT / "package.json").read_text())["devDependencies"]
    manifest = json.loads((ROOT / folder / "package.json").read_text())
    asked = manifest["dependencies"] | manifest["devDependencies"]
    assert asked.pop("horizon-py") == "file:vendor/horizon-py"
    assert asked == {name: f"^{tested[name]}" for name in asked}


async def test_npm_run_dev(app, tmp_path, visit):  # noqa: F811
    port, server_port = free_port(), free_port()
    url, log = f"http://127.0.0.1:{port}", tmp_path / "log"
    # The script itself: npm passes no signal on, and leaves that to the terminal.
    script = json.loads((app / "package.json").read_text())["scripts"]["dev"].split()
    start = [*script, "--host", "127.0.0.1", "--port", port, "--strictPort"]
    path = f"{ROOT}/node_modules/.bin{os.pathsep}{PATH}"  # It has Horizon 2.0's hz.
    with serving(start, app, log, url, PATH=path, HZ_PORT=str(server_port), NO_COLOR="1"):
        page = await visit(url)
        await enter(page, "alice")
        await page.get_by_label("New todo").fill("half typed")
        source = app / "src/Todos.tsx"
        source.write_text(source.read_text().replace("Nothing yet", "All done"))
        await expect(page.get_by_text("All done")).to_be_visible(**SLOW)
        await expect(page.get_by_label("New todo")).to_have_value("half typed")

        # The rules bind in dev mode too, and they and the types follow the schema's file.
        schema, types = app / ".hz/schema.toml", app / "src/horizon-types.d.ts"
        changed = schema.read_text().replace("done: false", "done: true")
        schema.write_text(f"{changed}\n[collections.lists]\n")
        async with asyncio.timeout(60):
            while "Reloaded" not in log.read_text() or "lists" not in types.read_text():
                await asyncio.sleep(0.05)
        await page.get_by_role("button", name="Add").click()
        await expect(page.get_by_role("alert")).to_contain_text("not permitted", **SLOW)

        # The console makes an admin of the developer, and not of whoever reaches Vite.
        for address, is_admin in ((f"http://127.0.0.1:{server_port}", True), (url, False)):
            answer = await page.request.post(
                f"{address}/horizon/console/api/session", headers={"X-Horizon-Console": "1"}
            )
            assert ('"token"' in await answer.text()) == is_admin, await answer.text()
        assert http_get(f"{url}/horizon/horizon.js")[0] == 200
        (app / "rethinkdb_data").mkdir()
        (app / "rethinkdb_data/metadata.txt").write_text("rows")
        for name in (".hz/secrets.toml", ".hz/data.sqlite", "rethinkdb_data/metadata.txt"):
            for address in (f"{url}/{name}", f"{url}/@fs{app}/{name}?raw"):
                assert http_get(address)[0] == 403, address
        await page.close()
    for ended in (port, server_port):
        with pytest.raises(OSError, match="refused"):
            http_get(f"http://127.0.0.1:{ended}")


def test_npm_run_dev_ends_with_the_servers_complaint(app):
    (app / ".hz/schema.toml").write_text("[collections.todos]\nshap = 1")
    variables = environment(PATH=PATH, HZ_PORT="0")
    done = subprocess.run(
        ["node", "dev.js"], cwd=app, env=variables, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 1 and "schema.toml:2" in done.stderr


async def test_npm_test_and_the_built_app(app, tmp_path, visit):  # noqa: F811
    assert re.search("no warnings.*0 failed.*is up to date", npm_run(app, "test"), re.DOTALL)
    npm_run(app, "build")
    port = free_port()
    with serving([*HZ, "serve", "-p", port], app, tmp_path / "log"):
        url = f"http://localhost:{port}/a/deep/link"
        first, second, stranger = [await visit(url) for _ in range(3)]
        await enter(first, "alice", "Log in")
        await expect(first.get_by_role("alert")).to_contain_text("password", **SLOW)
        await enter(first, "alice")
        await first.get_by_label("New todo").fill("<b>milk</b>")
        await first.get_by_role("button", name="Add").click()
        await enter(second, "alice", "Log in")
        await expect(second.locator("li span")).to_have_text("<b>milk</b>", **SLOW)
        await enter(stranger, "bob")
        await expect(stranger.get_by_text("Nothing yet")).to_be_visible(**SLOW)

        await second.get_by_role("checkbox").click()
        await expect(first.get_by_role("checkbox")).to_be_checked(**SLOW)
        await first.reload()
        await expect(first.locator("header")).to_contain_text("alice", **SLOW)
        await first.get_by_role("button", name="Remove").click()
        await expect(second.get_by_text("Nothing yet")).to_be_visible(**SLOW)

        await first.get_by_label("New todo").fill("x" * 201)
        await first.get_by_role("button", name="Add").click()
        await expect(first.get_by_role("alert")).to_contain_text("200", **SLOW)
        await expect(first.locator("li")).to_have_count(0)
        await expect(first.get_by_label("New todo")).to_have_value("x" * 201)
        await first.get_by_role("button", name="Log out").click()
        await expect(first.get_by_label("Password")).to_be_visible()
