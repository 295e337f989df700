"""`hz client`, and the examples of docs/react.md under Vite's dev server."""

import json
import re
import shutil
from pathlib import Path

import pytest
from playwright.async_api import expect

from horizon_py import __version__
from horizon_py.cli.client import install
from horizon_py.errors import SetupError
from tests.browser.node import node
from tests.browser.site import SCHEMA, port_of
from tests.browser.tab import NODE_MODULES, Tab, needs_node_modules
from tests.support.commands import free_port, http_get, hz, serving
from tests.support.server import ROOT

DEPENDENCY = {"horizon-py": "file:vendor/horizon-py"}
PAGE = """<!doctype html><link rel="icon" href="data:,">
<div id="react"></div><div id="vue"></div><div id="svelte"></div><div id="hooks"></div>
<script type="module">import "./main.jsx"; import "./vue.js"; import "./hooks.jsx";</script>
"""
WITH_SVELTE = """
import { compile } from "svelte/compiler";
import config from "./vite.config.js";
const transform = (text, id) => (id.endsWith(".svelte") ? compile(text, {}).js.code : undefined);
const optimizeDeps = { include: ["svelte/internal/client", "svelte/internal/flags/legacy",
                                 "svelte/internal/disclose-version"] };
const plugins = [...config.plugins, { name: "svelte", transform }];
export default { ...config, optimizeDeps, plugins };
"""


def test_an_update_replaces_the_copy_and_keeps_the_manifest(tmp_path):
    manifest, copy = tmp_path / "package.json", tmp_path / "vendor/horizon-py"
    manifest.write_bytes('\ufeff{\r\n\t"name": "é",\r\n\t"dependencies": {"z": "1"}\r\n}'.encode())
    install(tmp_path)
    written = manifest.read_bytes()
    assert json.loads(written) == {"name": "é", "dependencies": DEPENDENCY | {"z": "1"}}
    assert written.startswith('{\r\n\t"name": "é"'.encode())
    assert json.loads((copy / "package.json").read_text())["version"] == __version__

    (copy / "bundle/older.mjs").touch()
    install(tmp_path)
    assert (manifest.read_bytes(), (copy / "bundle/older.mjs").exists()) == (written, False)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("package.json", "{\n,}", "not valid JSON: .* line 2"),
        ("package.json", "[]", "must hold a JSON object"),
        ("package.json", '{"dependencies": []}', '"dependencies" in .* must be an object'),
        ("vendor/horizon-py/bundle/mine.js", "mine", "holds something other than"),
    ],
)
def test_nothing_is_changed_after_a_mistake(tmp_path, name, text, cause):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(SetupError, match=cause):
        install(tmp_path)
    files = {path: path.read_text() for path in tmp_path.rglob("*") if path.is_file()}
    assert files == {tmp_path / name: text}


@needs_node_modules
def test_the_templates_vite_server_keeps_vites_secrets_and_ours(tmp_path):
    """The tracker's configuration is the same file, as another test checks."""
    app, port = tmp_path / "app", free_port()
    hidden = [".npmrc", ".yarnrc.yml", ".env.local", "tls.key", "a/b.p12", ".git/config"]
    hidden += [".hz/secrets.toml", "rethinkdb_data/metadata", "horizon-key.pem"]
    for name in [*hidden, "shown.txt"]:
        (app / name).parent.mkdir(parents=True, exist_ok=True)
        (app / name).write_text("# secret")
    (tmp_path / "node_modules").symlink_to(NODE_MODULES)
    shutil.copy(ROOT / "horizon_py/cli/templates/react/vite.config.js", app)
    (app / "package.json").write_text('{"type": "module"}')
    vite = ["node", NODE_MODULES / "vite/bin/vite.js", "--host", "127.0.0.1", "--port", port]
    with serving([*vite, "--strictPort"], app, tmp_path / "vite.log", until="ready in"):
        statuses = {name: http_get(f"http://127.0.0.1:{port}/{name}")[0] for name in hidden}
        assert statuses == dict.fromkeys(hidden, 403)
        assert http_get(f"http://127.0.0.1:{port}/shown.txt") == (200, "# secret")


@needs_node_modules
@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_react_vue_and_svelte_under_vite(serve, visit, tmp_path):
    gateway = await serve(SCHEMA, allow_passwords=True)
    app = tmp_path / "app"
    (app / ".hz").mkdir(parents=True)
    (app / ".hz/secrets.toml").write_text("secret")
    assert "Next: npm install" in hz("client", cwd=app)
    await node("install", "--offline", "--no-audit", program="npm", cwd=app)
    # The frameworks are found in the folder above.
    (tmp_path / "node_modules").symlink_to(NODE_MODULES)
    manual = (ROOT / "docs/react.md").read_text().replace("8181", str(port_of(gateway)))
    for text, name in re.findall(r"```\w+\n((?://|<!--) (\S+).*?)```", manual, re.DOTALL):
        (app / name).write_text(text)
    (app / "index.html").write_text(PAGE)
    (app / "test.config.js").write_text(WITH_SVELTE)
    shutil.copy(Path(__file__).with_name("hooks.jsx"), app)

    port = free_port()
    vite = ["node", NODE_MODULES / "vite/bin/vite.js", "--config", "test.config.js"]
    vite += ["--host", "127.0.0.1", "--port", port, "--strictPort"]
    with serving(vite, app, tmp_path / "vite.log", until="ready in"):
        assert http_get(f"http://127.0.0.1:{port}/.hz/secrets.toml")[0] == 403
        tab = Tab(await visit("about:blank"))
        await tab.page.goto(f"http://127.0.0.1:{port}/")
        await expect(tab.page.locator("footer")).to_have_text(
            re.compile(r"ready: .{36}"), timeout=60_000
        )
        await tab.run(
            "await hz('notes').store([{id: 1, n: 2, text: 'b'}, {id: 2, n: 1, text: 'a'}])"
        )
        for framework in ("react", "vue", "svelte"):
            await expect(tab.page.locator(f"#{framework} li")).to_have_text(["a", "b"])
        await check_the_hooks(tab, gateway)


async def check_the_hooks(tab, gateway):
    def requests():
        return [tab.sent_types().count(kind) for kind in ("subscribe", "end_subscription")]

    async def step(state, name, expected):
        """What the component showed, and how many watches began and ended."""
        before = requests()
        await tab.run("window.renders = {}; set(arg)", state)
        shown = f"[...new Set(renders.{name}?.map((r) => JSON.stringify(r)))].map(JSON.parse)"
        await tab.expect(shown, expected)
        await tab.run("await new Promise((go) => setTimeout(go)); await hz('notes').fetch()")
        return [now - then for now, then in zip(requests(), before, strict=True)]

    loading = [None, None, True]
    assert await step({}, "plain", [[None, None, False]]) == [0, 0]
    assert await step({"n": 2}, "plain", [loading, [1, None, False]]) == [3, 0]
    assert await step({"n": 2, "twice": True}, "twin", [[1, None, False]]) == [0, 0]
    assert await step({"n": 3}, "kept", [[1, None, True], [2, None, False]]) == [1, 1]
    assert await step({}, "locked", [[None, "not_permitted", False]]) == [0, 3]

    account = await tab.run("return hz.signup('ada', 'a long password')")
    await expect(tab.page.locator("footer")).to_have_text("ready: ada")
    await gateway.admin.put("users", {"id": account["id"], "groups": ["admin"]})
    await tab.run("await hz.login('ada', 'a long password')")
    await tab.expect("renders.locked.at(-1)", [0, None, False])

    # Her rows go with her, though no server is there to say what the next user may see.
    await tab.run("set({n: 3})")
    await tab.expect("renders.kept.at(-1)", [2, None, False])
    await tab.run(
        """WebSocket.prototype.realSend = WebSocket.prototype.send;
        WebSocket.prototype.send = () => {};
        await hz.logout()"""
    )
    await tab.expect("[renders.kept.at(-1), renders.locked.at(-1)]", [loading, loading])
    await tab.run("WebSocket.prototype.send = WebSocket.prototype.realSend")
    await tab.run("await hz.login('ada', 'a long password')")
    await tab.expect("renders.kept.at(-1)", [2, None, False])
    assert await tab.run("return hz.userId().value") == account["id"]

    await gateway.admin.put("users", {"id": account["id"]}, verb="remove")
    await expect(tab.page.locator("footer")).to_have_text("ready: please log in again")
