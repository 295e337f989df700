"""The client's websocket: the handshake, the requests on it, and getting it back when it is lost.

A read may be sent many times. A write or a call is sent at most once, and waits while there is no
socket. Once `failure` is set, the connection is over for good.
"""

import asyncio
import random
import time
from collections.abc import Awaitable
from contextlib import suppress
from itertools import count
from ssl import SSLContext
from typing import Any

import aiohttp
import msgspec

from horizon_py.api.errors import Error, error_for, error_in
from horizon_py.api.logins import Login
from horizon_py.api.queries import Frames
from horizon_py.errors import Code
from horizon_py.query.requests import READS
from horizon_py.query.values import Doc, Json

_SUBPROTOCOL = "rethinkdb-horizon-v0"
_HANDSHAKE_ID = 0
_HANDSHAKE_SECONDS = 20
_STEADY_SECONDS = 5
_MOST_UNREAD_BYTES = 32 * 1024 * 1024
_LOST = (aiohttp.ClientError, OSError, TimeoutError)


def _back_off(attempt: int) -> float:
    """Random within its upper half, so that clients do not all return at once."""
    return float(min(0.25 * 2 ** min(attempt, 8), 10) * random.uniform(0.5, 1))  # noqa: S311


class _Link:
    """One socket after its handshake, with the requests that are open on it."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, most_bytes: int | None) -> None:
        self.socket = socket
        self.most_bytes = most_bytes
        self.open: dict[int, _Exchange] = {}
        self.outgoing: asyncio.Queue[bytes] = asyncio.Queue()
        self.ids = count(_HANDSHAKE_ID + 1)

    async def write(self) -> None:
        with suppress(*_LOST):
            while True:
                await self.socket.send_frame(await self.outgoing.get(), aiohttp.WSMsgType.TEXT)
        await self.socket.close()


class _Exchange:
    """One sending of one request. Leaving its block ends the request."""

    def __init__(self, link: _Link, kind: str, options: Doc) -> None:
        self._link = link
        self._id = next(link.ids)
        self._watching = kind == "subscribe"
        self._unread = 0
        self._frames: asyncio.Queue[tuple[Doc | None, int]] = asyncio.Queue()
        text = msgspec.json.encode({"request_id": self._id, "type": kind, "options": options})
        if link.most_bytes and len(text) > link.most_bytes:
            message = f"A message may be {link.most_bytes} bytes long, and this is {len(text)}."
            raise error_for(Code.MESSAGE_TOO_LARGE, message)
        link.open[self._id] = self
        link.outgoing.put_nowait(text)

    def __enter__(self) -> "_Exchange":
        return self

    def __exit__(self, *_: object) -> None:
        if self._link.open.pop(self._id, None):
            end = {"request_id": self._id, "type": "end_subscription"}
            self._link.outgoing.put_nowait(msgspec.json.encode(end))

    def put(self, frame: Doc | None, size: int = 0) -> None:
        """None says that the socket was lost."""
        if frame is None or "error" in frame or frame.get("state") == "complete":
            del self._link.open[self._id]
        elif self._watching and self._unread > _MOST_UNREAD_BYTES:
            # The app has fallen far behind. It gets a new snapshot when it comes back.
            self.__exit__()
            self._frames, frame = asyncio.Queue(), None
        self._unread += size
        self._frames.put_nowait((frame, size))

    async def next(self) -> Doc | None:
        frame, size = await self._frames.get()
        self._unread -= size
        if frame and "error" in frame:
            raise error_in(frame)
        return frame


class Connection:
    """The client's `Transport`."""

    def __init__(self, url: str, login: Login, ssl: SSLContext | None, keepalive: float) -> None:
        self._url = url
        self._ssl = ssl
        self._keepalive = keepalive
        self._link: _Link | None = None
        self._settled = asyncio.Event()
        """Set while there is a link or a failure."""
        self._task: asyncio.Task[None] | None = None
        self.login = login
        self.failure: Error | None = None

    @property
    def connected(self) -> bool:
        return self._link is not None

    async def open(self) -> None:
        """The first attempt is not repeated, so a wrong address or token raises at once."""
        self._task = asyncio.create_task(self._keep_open())
        try:
            await self._ready()
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        self._give_up(error_for("disconnected", "The client has been closed."))
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    blocks = False

    def run(self, work: Awaitable[Any]) -> Any:
        return work

    async def request(self, kind: str, options: Doc) -> list[Json]:
        attempts = count()
        while True:
            try:
                data = await self._exchange(await self._ready(), kind, options)
            except Error as error:
                if kind not in READS or not error.retry or self.failure:
                    raise
                await asyncio.sleep(_back_off(next(attempts)))
                continue
            if data is not None:
                return data
            if kind not in READS:
                message = "The connection ended before the answer came. It may have been applied."
                raise error_for(Code.OUTCOME_UNKNOWN, message)

    async def subscribe(self, options: Doc) -> Frames:
        attempts = 0
        while True:
            link = await self._ready()
            try:
                with _Exchange(link, "subscribe", options) as exchange:
                    while frame := await exchange.next():
                        if frame.get("state") == "synced":
                            attempts = 0
                        yield frame
            except Error as error:
                if not error.retry:
                    raise
                await asyncio.sleep(_back_off(attempts))
                attempts += 1
            yield None

    async def _exchange(self, link: _Link, kind: str, options: Doc) -> list[Json] | None:
        data: list[Json] = []
        with _Exchange(link, kind, options) as exchange:
            while frame := await exchange.next():
                data += frame.get("data", ())
                if frame.get("state") == "complete":
                    return data
        return None

    async def _ready(self) -> _Link:
        if self._task is None:
            raise RuntimeError("The client is not open. Use `async with connect(...)`.")
        while not (self._link or self.failure):
            await self._settled.wait()
        if self.failure:
            raise error_for(self.failure.code, self.failure.message, self.failure.retry)
        assert self._link  # noqa: S101
        return self._link

    def _give_up(self, error: Error) -> None:
        self.failure = self.failure or error
        self._settled.set()

    async def _keep_open(self) -> None:
        attempts = 0
        try:
            async with aiohttp.ClientSession() as http:
                while True:
                    began = time.monotonic()
                    error = await self._serve_once(http)
                    if not self.login.welcomed or not self.login.may_return_after(error):
                        return self._give_up(error)
                    # Only a socket that lasted resets the back-off, or a failing one would spin.
                    attempts = 0 if time.monotonic() - began > _STEADY_SECONDS else attempts + 1
                    await asyncio.sleep(_back_off(max(0, attempts - 1)))
        except Exception as error:
            self._give_up(Error(f"The connection failed: {error!r}"))

    async def _serve_once(self, http: aiohttp.ClientSession) -> Error:
        """Connect, and serve until the socket ends. Gives the cause."""
        socket = None
        try:
            async with asyncio.timeout(_HANDSHAKE_SECONDS):
                hello = await self.login.handshake()
                socket = await http.ws_connect(
                    self._url,
                    protocols=[_SUBPROTOCOL],
                    ssl=self._ssl or True,
                    heartbeat=self._keepalive or None,
                    max_msg_size=0,
                )
                await socket.send_json({"request_id": _HANDSHAKE_ID, **hello})
                message = await socket.receive()
            if message.type is aiohttp.WSMsgType.TEXT:
                answer = msgspec.json.decode(message.data)
                if "error" in answer:
                    return error_in(answer)
                self.login.welcome(answer)
                await self._serve(_Link(socket, answer.get("max_message_size")))
            cause = "the connection was closed"
        except Error as error:
            return error
        except _LOST as error:
            cause = str(error) or "no answer came"
        finally:
            if socket:
                with suppress(*_LOST):
                    await asyncio.wait_for(socket.close(), 1)
        return error_for("unreachable", f"No connection to {self._url}: {cause}", retry=True)

    async def _serve(self, link: _Link) -> None:
        async def renew(token: str) -> Doc | None:
            with _Exchange(link, "renew", {"token": token}) as exchange:
                return await exchange.next()

        tasks = [asyncio.create_task(work) for work in (link.write(), self.login.renew(renew))]
        self._link = link
        self._settled.set()
        try:
            async for message in link.socket:
                if message.type is not aiohttp.WSMsgType.TEXT:
                    break
                frame = msgspec.json.decode(message.data)
                if "error" in frame and frame.get("error_code") == 0:
                    raise error_in(frame)
                if frame.get("request_id") == _HANDSHAKE_ID:
                    self.login.take(frame)
                elif exchange := link.open.get(frame.get("request_id")):
                    exchange.put(frame, len(message.data))
        finally:
            self._link = None
            if not self.failure:
                self._settled.clear()
            for exchange in list(link.open.values()):
                exchange.put(None)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
