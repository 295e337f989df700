"""The gateway inside another application, and the examples of docs/python.md."""

import asyncio
import json
import os
import re
import runpy
import secrets
import shutil
import signal
import sys

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

import horizon_py
from horizon_py.errors import SetupError
from tests.support.commands import free_port, serving
from tests.support.server import ROOT, SECRET, token_for
from tests.support.wire import eventually

PAGE = (ROOT / "docs" / "python.md").read_text()


@pytest.fixture(params=["sqlite", "rethinkdb"])
def project(request, tmp_path):
    """Every file that the page shows."""
    (tmp_path / ".hz").mkdir()
    blocks = re.findall(r"```(?:python|toml)\n# (\S+)\n(.*?)```", PAGE, re.DOTALL)
    assert len(blocks) == len(re.findall("```(?:python|toml)", PAGE))
    for name, text in blocks:
        with (tmp_path / name).open("a") as file:
            file.write(text)
    config = f'token_secret = "{SECRET}"\n'
    if request.param == "rethinkdb":
        port = request.getfixturevalue("rethinkdb").port
        config += f'connect = "127.0.0.1:{port}"\nproject_name = "test_{secrets.token_hex(4)}"'
    (tmp_path / ".hz" / "config.toml").write_text(config)
    return tmp_path


async def test_the_pages_examples(project, capsys):
    app = runpy.run_path(project / "app.py")["make_app"](project)
    async with TestClient(TestServer(app)) as http:
        url, token = str(http.make_url("")), token_for("ann")
        async with horizon_py.connect(url, token=token_for("admin")) as admin:
            await admin("users").insert({"id": "ann", "groups": ["default", "authenticated"]})
            capsys.readouterr()
            await runpy.run_path(project / "client.py")["main"](url, token)
            assert capsys.readouterr().out == "['Weed the beds']\n1\n0\n"
            async for log in admin("log").pluck("removed", "by").watch():
                if log:
                    break
            assert (log[0]["removed"], log[0]["by"]) == ("Weed the beds", "ann")
            assert await admin.call("count_tasks", ws="none") == 0

        assert (await http.get("/stats")).status == 401
        reply = await http.get("/stats", headers={"Authorization": f"Bearer {token}"})
        assert await reply.json() == {"you": "ann", "tasks": 0}
        if shutil.which("curl"):
            curl = await asyncio.create_subprocess_shell(
                re.search(r"```sh\n(curl.*?)```", PAGE, re.DOTALL)[1],
                env={"PATH": os.environ["PATH"], "URL": url, "TOKEN": token},
                stdout=asyncio.subprocess.PIPE,
            )
            answer = json.loads((await curl.communicate())[0])
            answer["data"][0]["value"] = "…"
            assert answer == json.loads(re.search(r"```json\n(.*?)```", PAGE, re.DOTALL)[1])


def test_the_page_has_every_public_name():
    plumbing = {"Client", "Collection", "Combined", "Database", "Mounted", "Query", "Transaction"}
    assert {name for name in horizon_py.__all__ if not re.search(rf"\b{name}\b", PAGE)} <= plumbing


async def test_it_starts_and_stops_with_the_application(tmp_path):
    async def page(request):
        return web.Response(text="the app's own")

    tasks = asyncio.all_tasks()
    for count in (1, 2):
        app = web.Application()
        gateway = horizon_py.mount(app, tmp_path, dev=True)
        app.router.add_get("/{path:.*}", page)
        async with TestClient(TestServer(app)) as http:
            await gateway.admin("notes").insert({})
            assert await (await http.get("/anything")).text() == "the app's own"
            assert (await http.get("/horizon/horizon.js")).content_type == "text/javascript"
            hz = await horizon_py.connect(str(http.make_url("")), anonymous=True)
            assert (await gateway.user(hz.token))["id"] == hz.user_id
            with pytest.raises(horizon_py.LoginFailed):
                await gateway.user("nonsense")
            assert await hz("notes").count().fetch() == count
        await hz.close()
        with pytest.raises(horizon_py.Unavailable):
            await gateway.admin("notes").fetch()
    assert asyncio.all_tasks() <= tasks


@pytest.mark.parametrize(
    ("option", "cause"), [("port", "the application runs"), ("permission", "mean permissions")]
)
def test_an_option_that_would_do_nothing_is_refused(tmp_path, option, cause):
    with pytest.raises(TypeError, match=cause):
        horizon_py.mount(web.Application(), tmp_path, **{option: 1})


@pytest.mark.parametrize("prefix", ["", "/api"])
async def test_dev_mode_without_rules_serves_only_loopback(tmp_path, prefix):
    @web.middleware
    async def behind_a_proxy(request, handler):
        return await handler(request.clone(remote=request.headers["Test-Address"]))

    async def page(request):
        return web.Response()

    app = web.Application(middlewares=[behind_a_proxy])
    inner = web.Application() if prefix else app
    inner.router.add_get("/page", page)
    horizon_py.mount(inner, tmp_path, dev=True)
    if prefix:
        app.add_subapp(prefix, inner)
    read = {"type": "query", "options": {"collection": "users"}}
    async with TestClient(TestServer(app)) as http:
        for address, status in (("127.0.0.1", 200), ("192.0.2.1", 403)):
            headers = {"Test-Address": address}
            reply = await http.post(f"{prefix}/horizon/request", json=read, headers=headers)
            assert reply.status == status
            assert (await http.get(f"{prefix}/page", headers=headers)).status == 200


async def test_a_middleware_may_read_the_body_first(tmp_path):
    @web.middleware
    async def audit(request, handler):
        await request.read()
        return await handler(request)

    app = web.Application(middlewares=[audit])
    horizon_py.mount(app, tmp_path, dev=True, allow_passwords=True)
    async with TestClient(TestServer(app)) as http:
        for route, body in (
            ("signup", {"username": "ada", "password": "correct horse battery"}),
            ("request", {"type": "query", "options": {"collection": "users"}}),
        ):
            reply = await http.post(f"/horizon/{route}", json=body)
            assert reply.status == 200, await reply.text()


UNDER_GUNICORN = """
import asyncio, os
from aiohttp import web
import horizon_py

async def worker(request):
    return web.Response(text=str(os.getpid()))

async def slow(request):
    print("Slow request", flush=True)
    while not os.path.exists("go"):
        await asyncio.sleep(0.02)
    return await worker(request)

app = web.Application()
horizon_py.mount(app, ".", dev=True)
app.add_routes([web.get("/worker", worker), web.get("/slow", slow)])
"""


async def test_a_reload_under_gunicorn_hands_the_embedded_store_over(tmp_path):
    (tmp_path / "app.py").write_text(UNDER_GUNICORN)
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    command = [sys.executable, "-m", "gunicorn", "app:app", "--bind", address]
    command += ["--worker-class", "aiohttp.GunicornWebWorker", "--no-control-socket"]

    async def get(path):
        async with aiohttp.request("GET", f"http://{address}{path}") as reply:
            return await reply.text()

    with serving(command, tmp_path, log, until="Booting worker") as master:
        old = await get("/worker")
        async with horizon_py.connect(f"http://{address}") as hz:
            await hz("notes").insert({"id": 1})
            # It keeps the old worker, and so its lock, until the new one has met that.
            slow = asyncio.create_task(get("/slow"))
            await eventually(lambda: "Slow request" in log.read_text())
            master.send_signal(signal.SIGHUP)
            await eventually(lambda: "for another process to let go" in log.read_text(), 60)
            (tmp_path / "go").touch()
            assert await slow == old
            await eventually(lambda: "Worker exiting" in log.read_text(), 60)
            assert await get("/worker") != old
            assert await hz("notes").fetch() == [{"id": 1}]
        assert "Traceback" not in log.read_text()


async def test_a_store_that_is_never_let_go_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr("horizon_py.mounted._HANDOVER_SECONDS", 0.2)
    first, second = web.Application(), web.Application()
    for app in (first, second):
        horizon_py.mount(app, tmp_path, dev=True)
    async with TestServer(first):
        with pytest.raises(SetupError, match="in use by another server"):
            await TestServer(second).start_server()
