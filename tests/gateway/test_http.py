"""Health, readiness, metrics, origins and proxies."""

import asyncio
from contextlib import suppress
from tempfile import TemporaryDirectory

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

import horizon_py
from horizon_py.config.settings import Settings
from horizon_py.gateway.peers import Peers
from horizon_py.protocol.limits import Limits
from tests.support.commands import free_port, serving
from tests.support.server import DEV, HZ, ROOT, token_for


async def get(url, method="GET", **headers):
    async with aiohttp.ClientSession() as http, http.request(method, url, headers=headers) as reply:
        return reply.status, await reply.text(), reply.headers


async def test_health_and_metrics(serve):
    gateway = await serve("[collections.c]")
    await gateway.admin.watch("c")
    await gateway.user("ann")
    assert (await get(f"{gateway.url}/horizon/healthz"))[0] == 200
    assert (await get(f"{gateway.url}/horizon/readyz"))[0] == 200
    metrics = f"{gateway.url}/horizon/metrics"
    assert (await get(metrics))[0] == 401
    assert (await get(metrics, Authorization="Bearer nonsense"))[0] == 401
    assert (await get(metrics, Authorization=f"Bearer {token_for('ann')}"))[0] == 403
    status, text, _ = await get(metrics, Authorization=f"Bearer {token_for('admin')}")
    assert status == 200
    assert "horizon_connections 2.0" in text
    assert "horizon_watches 1.0" in text
    assert 'horizon_requests_total{type="subscribe"} 1.0' in text


@pytest.mark.parametrize(("mode", "status"), [("public", 200), ("off", 404)])
async def test_metrics_modes(serve, mode, status):
    gateway = await serve(metrics=mode)
    assert (await get(f"{gateway.url}/horizon/metrics"))[0] == status


async def test_origins(serve):
    app, other = "https://app.example", "https://other.example"
    gateway = await serve(allowed_origins=(app,))
    url = f"{gateway.url}/horizon/auth_methods"
    status, _, headers = await get(url, "OPTIONS", Origin=app)
    assert (status, headers["Access-Control-Allow-Origin"]) == (204, app)
    assert "Access-Control-Allow-Origin" not in (await get(url, Origin=other))[2]
    status, _, headers = await get(f"{gateway.url}/horizon/request", "OPTIONS", Origin=app)
    assert status == 204 and "Authorization" in headers["Access-Control-Allow-Headers"]
    assert (await get(f"{gateway.url}/horizon/console"))[0] == 404
    for origin in (app, gateway.url):
        await gateway.connect(origin=origin)
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await gateway.connect(origin=other)


@pytest.mark.parametrize(
    ("peer", "forwarded", "address"),
    [
        ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
        ("127.0.0.1", "203.0.113.9, 198.51.100.1", "198.51.100.1"),
        ("127.0.0.1", "198.51.100.1, 127.0.0.2", "198.51.100.1"),
        ("127.0.0.1", "198.51.100.1:4711", "198.51.100.1"),
        ("127.0.0.1", "[2001:db8::1]:4711", "2001:db8::1"),
        ("127.0.0.1", "nonsense", "127.0.0.1"),
    ],
)
def test_only_trusted_proxies_name_the_client(peer, forwarded, address):
    request = make_mocked_request("GET", "/", {"X-Forwarded-For": forwarded}).clone(remote=peer)
    assert Peers(Settings(trusted_proxies=("127.0.0.0/8",))).address(request) == address


async def test_dev_mode_serves_only_pages_on_loopback(serve):
    gateway = await serve(dev=True, permissions=False)
    for origin in ("http://localhost:3000", "http://[::1]:3000", gateway.url):
        await gateway.connect(origin=origin)
    for host in ("other.example", "localhost.example"):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await gateway.connect(origin=f"http://{host}", headers={"Host": host})


def test_an_unlisted_proxy_is_pointed_out_once(caplog):
    request = make_mocked_request("GET", "/", {"X-Forwarded-For": "198.51.100.1"})
    peers = Peers(Settings(trusted_proxies=("127.0.0.1",)))
    for _ in range(2):
        assert peers.address(request.clone(remote="172.18.0.1")) == "172.18.0.1"
    assert caplog.text.count("172.18.0.1") == 1


async def test_other_apps_large_cookies_are_no_obstacle(serve):
    gateway = await serve()
    cookie = "; ".join(f"app{n}={'x' * 4000}" for n in range(8))
    assert (await get(f"{gateway.url}/horizon/healthz?q={'x' * 16000}", Cookie=cookie))[0] == 200
    await gateway.connect(headers={"Cookie": cookie})


async def test_only_a_connection_that_finished_a_request_may_idle(serve):
    gateway = await serve(limits=Limits(handshake_timeout=1))
    port = int(gateway.url.rpartition(":")[2])
    whole = b"GET /horizon/healthz HTTP/1.1\r\nHost: a\r\n\r\n"
    stalled = b"POST /horizon/request HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{"
    connections = []
    for text in (whole, b"", whole[:-2], stalled, whole + stalled):
        connections.append(await asyncio.open_connection("127.0.0.1", port))
        connections[-1][1].write(text)
    (reader, writer), *slow = connections
    async with asyncio.timeout(30):
        await reader.readuntil(b"ok\n")
        for other, _ in slow:
            with suppress(ConnectionResetError):
                await other.read()
        writer.write(whole)
        await reader.readuntil(b"ok\n")
    handlers = gateway.server._listener._runner.server.connections
    assert {handler.keepalive_timeout for handler in handlers} == {75}
    for _, writer in connections:
        writer.close()


async def test_start_up_says_what_the_limit_of_open_files_allows(tmp_path):
    port, log = free_port(), tmp_path / "log"
    command = ["sh", "-c", 'ulimit -n 256 && exec "$@"', "sh", *HZ, "serve", tmp_path, "--dev"]
    with serving([*command, "-p", port], ROOT, log):
        assert "256 open files allows 156 connections" in log.read_text()
        url = f"http://127.0.0.1:{port}"
        clients = [await horizon_py.connect(url) for _ in range(156)]
        with pytest.raises(horizon_py.LimitExceeded, match="too many connections"):
            await horizon_py.connect(url)
        assert await clients[0]("notes").insert({})
        await asyncio.gather(*(client.close() for client in clients))


async def test_an_unknown_websocket_version_is_told_the_known_ones(serve):
    gateway = await serve()
    opening = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "14"}
    status, _, headers = await get(f"{gateway.url}/horizon", **opening)
    assert (status, headers["Sec-WebSocket-Version"]) == (426, "13, 8, 7")
    assert (await get(f"{gateway.url}/horizon"))[0] == 400


async def test_an_answer_over_http_is_limited_however_its_frames_are_cut(serve):
    most = 10_000
    gateway = await serve(limits=Limits(max_unsent_output=most), **DEV)

    async def post(kind, **options):
        request = {"type": kind, "options": {"collection": "notes", **options}}
        url = f"{gateway.url}/horizon/request"
        async with aiohttp.ClientSession() as http, http.post(url, json=request) as reply:
            return len(await reply.read()), (await reply.json()).get("code")

    await post("store", data=[{"id": 1, "text": ""}, {"id": 2}])
    for read in ({"find": {"id": 1}}, {}):
        await post("update", data=[{"id": 1, "text": ""}])
        room = most - (await post("query", **read))[0]
        await post("update", data=[{"id": 1, "text": "x" * room}])
        assert await post("query", **read) == (most, None)
        await post("update", data=[{"id": 1, "text": "x" * (room + 1)}])
        assert (await post("query", **read))[1] == "too_many_rows"
    grown = {"id": 1, "text": "x" * most}
    assert (await post("update", data=[grown], returning=True))[1] == "outcome_unknown"
    assert await gateway.admin.fetch("notes", find={"id": 1}) == [grown]


@pytest.mark.parametrize(("proxies", "second"), [(("unix",), 200), ((), 429)])
async def test_a_proxy_on_a_unix_socket_can_be_trusted(tmp_path, caplog, proxies, second):
    app = web.Application()
    options = {"max_request_rate": 1, "max_request_burst": 1, "trusted_proxies": list(proxies)}
    options |= {"allow_unauthenticated": True, "permissions": False, "create_secret": True}
    horizon_py.mount(app, tmp_path, auto_create_collection=True, **options)
    runner = web.AppRunner(app)
    await runner.setup()
    with TemporaryDirectory() as short:  # A socket's path may have about 100 bytes.
        await web.UnixSite(runner, f"{short}/app").start()
        async with aiohttp.ClientSession(connector=aiohttp.UnixConnector(f"{short}/app")) as http:

            async def read_as(address):
                read = {"type": "query", "options": {"collection": "users"}}
                url, headers = "http://localhost/horizon/request", {"X-Forwarded-For": address}
                async with http.post(url, json=read, headers=headers) as reply:
                    return reply.status

            try:
                while await read_as("198.51.100.1") == 200:
                    pass
                assert await read_as("198.51.100.2") == second
            finally:
                await runner.cleanup()
    assert caplog.text.count('add "unix" to trusted_proxies') == (0 if proxies else 1)
