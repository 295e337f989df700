"""Providers behind HTTPS_PROXY. The proxy, the provider and its name are all on loopback."""

import asyncio
import base64
import socket
import ssl

import aiohttp
import pytest
from aiohttp import web

from horizon_py.auth.remote import Client, ProviderError
from tests.auth.stand_ins import AUDIENCE

HOST = "keys.id.test"
LOGIN = "ann:s3cr%2Fet"


class Proxy:
    """Tunnels every CONNECT that has the password to one port of this machine."""

    def __init__(self, port):
        self.asked = []
        self.address = None
        self._port = port

    async def handle(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        self.asked.append(head.decode().split()[:2])
        if base64.b64encode(b"ann:s3cr/et") not in head:
            writer.write(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
            writer.close()
            return
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))


async def _copy(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
    except ConnectionError:
        pass
    finally:
        writer.close()


@pytest.fixture
async def jwks_url(stand_in, certificate, monkeypatch):
    """The stand-in's keys over TLS, under a name that only this test can resolve."""
    cert, key = certificate()
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(cert, key)
    trusting = ssl.create_default_context(cafile=cert)
    trusting.check_hostname = False
    monkeypatch.setattr(aiohttp.connector, "_SSL_CONTEXT_VERIFIED", trusting)
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: resolve("127.0.0.1", *a, **k))
    monkeypatch.setattr(aiohttp.connector, "DefaultResolver", aiohttp.ThreadedResolver)

    async def keys(request):
        assert not request.headers.keys() & {"Authorization", "Proxy-Authorization"}
        return web.json_response({"keys": stand_in.keys})

    runner = web.ServerRunner(web.Server(keys, access_log=None), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    yield f"https://{HOST}:{runner.addresses[0][1]}"
    await runner.cleanup()


@pytest.fixture
async def proxy(jwks_url, monkeypatch):
    for name in ("https_proxy", "no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    proxy = Proxy(int(jwks_url.rpartition(":")[2]))
    server = await asyncio.start_server(proxy.handle, "127.0.0.1", 0)
    proxy.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    monkeypatch.setenv("HTTPS_PROXY", f"http://{LOGIN}@{proxy.address}")
    yield proxy
    server.close()


async def ask(url):
    client = Client()
    try:
        return await client.ask(url)
    finally:
        await client.close()


async def test_an_issuer_is_reached_through_the_proxy(proxy, jwks_url, start, stand_in, store):
    table = {"issuer": stand_in.url, "audience": AUDIENCE, "jwks_url": jwks_url}
    site = await start(jwt={"corp": table})
    assert (await site.identify(stand_in.token())).provider == "jwt:corp"
    assert proxy.asked == [["CONNECT", jwks_url.removeprefix("https://")]]


async def test_no_proxy_and_loopback_go_directly(proxy, jwks_url, stand_in, monkeypatch):
    assert await ask(f"{stand_in.url}/jwks") == await ask(jwks_url.replace(HOST, "localhost"))
    for listed in (HOST, "other.test, .id.test", "id.test", "*"):
        monkeypatch.setenv("NO_PROXY", listed)
        assert await ask(jwks_url) == {"keys": stand_in.keys}
    assert proxy.asked == []
    monkeypatch.setenv("NO_PROXY", "d.test")
    monkeypatch.setenv("HTTPS_PROXY", f"{LOGIN}@{proxy.address}")
    await ask(jwks_url)
    assert len(proxy.asked) == 1


async def test_a_failing_proxy_is_named_and_its_password_is_not(
    proxy, jwks_url, monkeypatch, unused_tcp_port
):
    for setting, words in [
        (f"http://{LOGIN}x@{proxy.address}", "HTTPS_PROXY answered 407"),
        (f"http://{LOGIN}@127.0.0.1:{unused_tcp_port}", "HTTPS_PROXY cannot be reached"),
        (f"socks5://{LOGIN}@{proxy.address}", "HTTPS_PROXY is not an http"),
        (f"http://{LOGIN}@[oops", "HTTPS_PROXY is not an http"),
    ]:
        monkeypatch.setenv("HTTPS_PROXY", setting)
        with pytest.raises(ProviderError, match=words) as caught:
            await ask(jwks_url)
        assert "s3cr" not in str(caught.value)
