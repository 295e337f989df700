"""The client's files and the static folder, over HTTP."""

import gzip
import json
import os

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from yarl import URL

from horizon_py.config.settings import Settings
from horizon_py.errors import SetupError
from horizon_py.web.routes import add_routes


@pytest.fixture
def project(tmp_path):
    files = {
        "project/index.html": "project page",
        "project/dist/index.html": "home",
        "project/dist/app.js": "app",
        "project/dist/a b/index.html": "spaced",
        "project/dist/bare/file.txt": "text",
        "project/dist/.well-known/a.html": "known",
        "project/dist/.env": "SECRET",
        "project/.hz/secrets.toml": "SECRET",
        "project/tls/server.key": "SECRET",
        "project/rethinkdb_data/metadata": "SECRET",
        "project/dist-private/index.html": "SECRET",
        "outside.txt": "SECRET",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    project = tmp_path / "project"
    (project / "dist/out.txt").symlink_to(tmp_path / "outside.txt")
    (project / "dist/up").symlink_to(project)
    (project / "dist/loop").symlink_to(project / "dist/loop")
    (project / "dist/alias.js").symlink_to(project / "dist/app.js")
    (project / "dist/env.txt").symlink_to(project / "dist/.env")
    (project / "dist/linked").mkdir()
    (project / "dist/linked/index.html").symlink_to(tmp_path / "outside.txt")
    (project / "dist/key.txt").hardlink_to(project / "tls/server.key")
    os.mkfifo(project / "dist/pipe")
    return project


@pytest.fixture
async def get(project):
    """`await get(path, headers, **settings)` sends the path exactly as it is written."""

    async def get(path, headers=None, **options):
        app = web.Application()
        key_file = project / "tls/server.key"
        add_routes(app, Settings(project_path=project, key_file=key_file, **options))
        async with TestClient(TestServer(app), auto_decompress=False) as client:
            url = URL(f"http://127.0.0.1:{client.port}{path}", encoded=True)
            headers = {"Accept-Encoding": "identity"} | (headers or {})
            async with client.session.get(url, headers=headers, allow_redirects=False) as response:
                return response, await response.read()

    return get


@pytest.mark.parametrize("name", ["horizon.js", "horizon.mjs"])
async def test_client_is_under_17_kb_gzipped(get, name):
    plain, text = await get(f"/horizon/{name}")
    zipped, body = await get(f"/horizon/{name}", {"Accept-Encoding": "gzip, br"})
    assert (plain.content_type, zipped.headers["Content-Encoding"]) == ("text/javascript", "gzip")
    assert gzip.decompress(body) == text
    assert len(body) <= 17_000
    assert text.endswith(f"//# sourceMappingURL={name}.map\n".encode())
    source_map = json.loads((await get(f"/horizon/{name}.map"))[1])
    assert "../src/horizon.ts" in source_map["sources"]
    assert len(source_map["sourcesContent"]) == len(source_map["sources"])


async def test_gzip_can_be_declined(get):
    response, _ = await get("/horizon/horizon.js", {"Accept-Encoding": "gzip;q=0, br"})
    assert "Content-Encoding" not in response.headers


@pytest.mark.parametrize("name", ["horizon.js", "horizon.mjs", "horizon.d.ts"])
async def test_etag_saves_the_download(get, name):
    first, _ = await get(f"/horizon/{name}")
    again, body = await get(f"/horizon/{name}", {"If-None-Match": first.headers["ETag"]})
    stale, _ = await get(f"/horizon/{name}", {"If-None-Match": '"older"'})
    assert (again.status, body, stale.status) == (304, b"", 200)


async def test_installed_stock_client_replaces_only_the_script(get, project):
    dist = project / "node_modules/@horizon/client/dist"
    dist.mkdir(parents=True)
    (dist / "horizon.js").write_text("stock")
    assert (await get("/horizon/horizon.js.map"))[0].status == 404
    (dist / "horizon.js.map").write_text("{}")
    assert (await get("/horizon/horizon.js"))[1] == b"stock"
    assert (await get("/horizon/horizon.js.map"))[1] == b"{}"
    assert b" as default}" in (await get("/horizon/horizon.mjs"))[1]

    chosen = project / "dist/app.js"
    (project / "dist/app.js.map").write_text("[]")
    assert (await get("/horizon/horizon.js", client_file=chosen))[1] == b"app"
    assert (await get("/horizon/app.js.map", client_file=chosen))[1] == b"[]"


async def test_missing_client_file_is_named_at_start(get, project):
    with pytest.raises(SetupError, match=r"client_file .*gone\.js: No such file"):
        await get("/", client_file=project / "gone.js")


@pytest.mark.parametrize(
    ("path", "content_type", "body"),
    [
        ("/", "text/html", b"home"),
        ("/app.js?v=2", "text/javascript", b"app"),
        ("/alias.js", "text/javascript", b"app"),
        ("/.well-known/a.html", "text/html", b"known"),
        ("/a%20b/", "text/html", b"spaced"),
    ],
)
async def test_static_files(get, project, path, content_type, body):
    response, got = await get(path, serve_static=project / "dist")
    # The type of a script comes from the system's table.
    assert response.content_type.partition("/")[2] == content_type.partition("/")[2]
    assert (response.status, got) == (200, body)


@pytest.mark.parametrize("path", ["/a%20b?x=1", "//a%20b?x=1"])
async def test_folder_gains_its_slash_on_the_same_host(get, project, path):
    response, _ = await get(path, serve_static=project / "dist")
    assert (response.status, response.headers["Location"]) == (302, "./a%20b/?x=1")


@pytest.mark.parametrize(
    ("folder", "path"),
    [
        ("dist", "/../.hz/secrets.toml"),
        ("dist", "/../dist-private/"),
        ("dist", "/%2e%2e/%2e%2e/outside.txt"),
        ("dist", "/..%2f..%2foutside.txt"),
        ("dist", "/..%5c..%5coutside.txt"),
        ("dist", "/out.txt"),
        ("dist", "/up/dist-private/"),
        ("dist", "/linked/"),
        ("dist", "/.env"),
        ("dist", "/env.txt"),
        ("dist", "/key.txt"),
        ("dist", "/loop"),
        ("dist", "/pipe"),
        ("dist", "/bare/"),
        ("dist", "/app.js/more"),
        ("dist", "/app.js%00"),
        ("dist", "/%ff"),
        pytest.param("dist", "/" + "x" * 5000, id="long-name"),
        (".", "/.hz/secrets.toml"),
        (".", "/%2Ehz/secrets.toml"),
        (".", "/dist/up/.hz/secrets.toml"),
        (".", "/tls/server.key"),
        (".", "/rethinkdb_data/metadata"),
        (".hz", "/secrets.toml"),
    ],
)
async def test_what_must_not_be_served_is_not_found(get, project, folder, path):
    response, body = await get(path, serve_static=project / folder)
    assert (response.status, body) == (404, b"404: Not Found")


async def test_absolute_path_stays_inside_the_folder(get, project):
    response, _ = await get(f"/{project.parent}/outside.txt", serve_static=project / "dist")
    assert response.status == 404


async def test_project_folder_itself_can_be_served(get, project):
    assert (await get("/", serve_static=project))[1] == b"project page"


async def test_missing_folder_says_what_to_do(get, project):
    response, body = await get("/", serve_static=project / "build")
    assert response.status == 404
    assert b"serve_static" in body
    assert bytes(project) not in body
