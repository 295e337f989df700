"""Asking identity providers for JSON, within bounds of time, size and frequency."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any, Generic, TypeVar
from urllib.request import getproxies_environment, proxy_bypass

import aiohttp
import msgspec
from yarl import URL

from horizon_py.config.hosts import is_loopback
from horizon_py.errors import quote
from horizon_py.query.values import Doc

_log = logging.getLogger(__name__)

_TIMEOUT = 5
_LARGEST_ANSWER = 1024 * 1024
_LARGEST_HEADER = 64 * 1024
_FRESH_FOR = 600
_USABLE_FOR = 6 * 3600
_PAUSE = 10

T = TypeVar("T")


class ProviderError(Exception):
    """A provider failed or made no sense. The message is for the log, and holds no secret."""


class Client:
    """Connections to one provider, opened on first use."""

    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def ask(
        self,
        url: str,
        *,
        form: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Doc:
        """GET a JSON object, or POST `form` for one. An array comes as the object's `items`."""
        where = quote(url.partition("?")[0])
        try:
            status, body = await self._send(url, form, headers)
        except aiohttp.ClientProxyConnectionError as error:
            raise ProviderError(f"HTTPS_PROXY cannot be reached: {error.os_error}") from None
        except aiohttp.ClientHttpProxyError as error:
            raise ProviderError(f"HTTPS_PROXY answered {error.status} for {where}") from None
        except aiohttp.ClientConnectorError as error:
            raise ProviderError(f"{where} cannot be reached: {error.os_error}") from None
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            # The text of these errors may repeat the query or a header.
            raise ProviderError(f"{where} did not answer: {type(error).__name__}") from None
        if len(body) > _LARGEST_ANSWER:
            raise ProviderError(f"{where} answered with more than {_LARGEST_ANSWER} bytes")
        try:
            answer: Doc | list[Any] = msgspec.json.decode(body, type=dict[str, Any] | list[Any])
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise ProviderError(f"{where} answered {status} without a JSON object") from None
        if isinstance(answer, list):
            answer = {"items": answer}
        # GitHub and Slack report errors with status 200. A description may repeat what was sent,
        # so only the error's name is shown.
        if status != 200 or answer.get("error"):
            name = answer.get("error")
            named = f" with the error {quote(name, 60)}" if isinstance(name, str) else ""
            raise ProviderError(f"{where} answered {status}{named}")
        return answer

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def _send(
        self, url: str, form: Mapping[str, str] | None, headers: Mapping[str, str] | None
    ) -> tuple[int, bytes]:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                headers={"Accept": "application/json", "User-Agent": "horizon-py"},
                cookie_jar=aiohttp.DummyCookieJar(),
                max_field_size=_LARGEST_HEADER,
                timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
            )
        method = "GET" if form is None else "POST"
        async with self._session.request(
            method,
            url,
            data=form,
            headers=headers,
            allow_redirects=False,
            proxy=_proxy_for(URL(url)),
        ) as response:
            return response.status, await read_at_most(response.content, _LARGEST_ANSWER + 1)


class Published(Generic[T]):
    """A document that a provider publishes, kept in memory and outlasting a passing outage.

    However many callers ask, it is fetched by one request at a time, with a pause in between.
    """

    def __init__(self, client: Client, url: str, parse: Callable[[Doc], T]) -> None:
        self._client = client
        self._url = url
        self._parse = parse
        self._value: T | None = None
        self._fetched_at = -math.inf
        self._tried_at = -math.inf
        self._fetch: asyncio.Task[None] | None = None

    def is_newer_than(self, moment: float) -> bool:
        return self._fetched_at >= moment

    async def get(self) -> T:
        if not self.is_newer_than(monotonic() - _FRESH_FOR):
            await self.refresh()
        if self._value is None or not self.is_newer_than(monotonic() - _USABLE_FOR):
            raise ProviderError(f"{quote(self._url.partition('?')[0])} could not be fetched")
        return self._value

    async def refresh(self) -> None:
        """Fetch it again, unless that was tried a moment ago."""
        if self._fetch is None or self._fetch.done():
            if monotonic() - self._tried_at < _PAUSE:
                return
            self._fetch = asyncio.create_task(self._load())
        # A caller that hangs up must not cancel the fetch: the pause would then starve the rest.
        await asyncio.shield(self._fetch)

    async def close(self) -> None:
        if self._fetch is not None:
            self._fetch.cancel()
            await asyncio.wait([self._fetch])

    async def _load(self) -> None:
        # The answer may miss whatever was published while it was on its way.
        began = monotonic()
        try:
            self._value = self._parse(await self._client.ask(self._url))
            self._fetched_at = began
        except ProviderError as error:
            _log.warning("An identity provider's document could not be fetched: %s", error)
        finally:
            self._tried_at = monotonic()


def _proxy_for(url: URL) -> URL | None:
    """aiohttp's `trust_env` would also send the passwords in ~/.netrc, and proxy loopback."""
    proxy = getproxies_environment().get("https")
    host = url.raw_host or ""
    if not proxy or is_loopback(host, subdomains=True) or proxy_bypass(f"{host}:{url.port}"):
        return None
    with suppress(ValueError):
        parsed = URL(proxy if "://" in proxy else f"http://{proxy}")
        if parsed.scheme in ("http", "https") and parsed.host:
            return parsed
    raise ProviderError("HTTPS_PROXY is not an http:// or https:// URL")


async def read_at_most(stream: aiohttp.StreamReader, size: int) -> bytes:
    try:
        return await stream.readexactly(size)
    except asyncio.IncompleteReadError as shorter:
        return shorter.partial
