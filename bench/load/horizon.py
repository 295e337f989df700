"""Horizon's protocol, with the messages that the stock client sends."""

import asyncio
import base64
import time
from collections.abc import Callable, Sequence
from typing import Any

import jwt
from msgspec import Raw, Struct, json

from bench.datasets import Dataset
from bench.errors import BenchError
from bench.load.api import (
    Change,
    OnDocs,
    OnIds,
    OnNumber,
    OnPayload,
    OnRows,
    Refused,
    Transfer,
    Update,
)
from bench.load.network import Network
from bench.load.websocket import WebSocket
from bench.rows import COLLECTION, WINDOW, Row
from bench.tasks import ACTIVE, LISTED, Doc, workspace_id


class _Reply(Struct, gc=False):
    request_id: int | None = None
    data: Raw = Raw(b"[]")
    state: str | None = None
    error: str | None = None
    id: str | None = None


class _Written(Struct, gc=False):
    id: str | None = None
    error: str | None = None


class _Changes(Struct, gc=False):
    request_id: int | None = None
    data: tuple[Change, ...] = ()
    state: str | None = None
    error: str | None = None


_decode_reply = json.Decoder(_Reply).decode
_decode_rows = json.Decoder(list[Row]).decode
_decode_docs = json.Decoder(list[Doc]).decode
_decode_written = json.Decoder(list[_Written]).decode
_decode_transacted = json.Decoder(list[tuple[_Written]]).decode
_decode_changes = json.Decoder(_Changes).decode

_END = b'{"request_id":%d,"type":"end_subscription"}'
_ON_COLLECTION = b'{"collection":"%b"%b}'
_REQUEST = b'{"request_id":%d,"type":"%b","options":%b}'
_COLLECTION = COLLECTION.encode()
_WATCH_ID = 1


def _options(**options: object) -> bytes:
    return b"," + json.encode(options)[1:-1]


def _write(verb: str, collection: str, document: object) -> Doc:
    return {"type": verb, "options": {"collection": collection, "data": [document]}}


def _task_list(workspace: str) -> bytes:
    return _options(
        find_all=[{"ws": workspace}],
        filter={
            "state": {"$hz_oneOf$": [ACTIVE]},
            "labels": {"$hz_contains$": ["bug"]},
            "assignee": {"$hz_missing$": []},
            "title": {"$hz_ilike$": ["%x%"]},
        },
        order=[["due"], "ascending", {"missing": "last"}],
        limit=LISTED,
        include={
            "author": {"collection": "people", "find": {"id": {"$hz_outer$": ["author"]}}},
            "comments": {
                "collection": "comments",
                "find_all": [{"task": {"$hz_outer$": ["id"]}}],
                "aggregate": ["count"],
            },
        },
    )


def _watched(dataset: Dataset, number: int) -> bytes:
    newest = _options(order=[["at"], "descending"], limit=WINDOW)
    addressed = _options(find_all=[{"to": dataset.address(number)}])
    match dataset.access:
        case "feed":
            return newest
        case "template":
            return addressed
        case "room" | "open-room":
            return addressed + newest
        case "ranges":
            return _options(above=[{"at": number}, "closed"], below=[{"at": number + 1}, "open"])
        case "tally":
            return _options(aggregate=["count"])
        case "tasks":
            return _task_list(workspace_id(number))
    return b""  # The rule picks the rows.


def decode_frame(payload: bytes) -> tuple[list[Doc], bool]:
    """A watch's changes as plain data, and whether its initial rows are now complete."""
    reply = _decode_reply(payload)
    if reply.error is not None or reply.request_id != _WATCH_ID or reply.state == "complete":
        raise BenchError(f"A watch ended: {payload[:300]!r}")
    return _decode_docs(reply.data), reply.state == "synced"


class HorizonClient:
    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket
        self._last_id = 0
        self._open: dict[int | None, tuple[Callable[[Raw], Any], list[Any], Any]] = {}

    def find(self, key: str, done: OnRows) -> None:
        self._send(b"query", b',"find":{"id":"%b"}' % key.encode(), _decode_rows, done)

    def find_all(self, to: str, done: OnRows) -> None:
        self._send(b"query", b',"find_all":[{"to":"%b"}]' % to.encode(), _decode_rows, done)

    def count(self, to: str, done: OnDocs) -> None:
        options = _options(find_all=[{"to": to}], aggregate=["count"])
        self._send(b"query", options, _decode_docs, done)

    def task_list(self, workspace: str, done: OnDocs) -> None:
        self._send(b"query", _task_list(workspace), _decode_docs, done, b"tasks")

    def store(self, rows: Sequence[Row], done: OnIds) -> None:
        self.write(b"store", _COLLECTION, rows, done)

    def write(self, verb: bytes, collection: bytes, rows: Sequence[object], done: OnIds) -> None:
        def finish(results: list[_Written] | Refused) -> None:
            if isinstance(results, Refused):
                done(results)
            elif errors := [each.error for each in results if each.error is not None]:
                done(Refused(errors[0]))
            else:
                done([each.id or "" for each in results])

        self._send(verb, b',"data":' + json.encode(rows), _decode_written, finish, collection)

    def transfer(self, transfer: Transfer, done: OnIds) -> None:
        payer, payee, amount, receipt = transfer
        writes = [
            _write("update", "accounts", {"id": payee, "balance": {"$hz_add$": amount}}),
            _write("update", "accounts", {"id": payer, "balance": {"$hz_add$": -amount}}),
            _write("store", COLLECTION, receipt),
        ]

        def finish(results: list[tuple[_Written]] | Refused) -> None:
            done(results if isinstance(results, Refused) else [one.id or "" for (one,) in results])

        self._request(b"transaction", json.encode({"writes": writes}), _decode_transacted, finish)

    def balance(self, account: str, done: OnNumber) -> None:
        def finish(rows: list[Doc] | Refused) -> None:
            done(rows if isinstance(rows, Refused) else rows[0]["balance"])

        self._send(b"query", _options(find={"id": account}), _decode_docs, finish, b"accounts")

    def call(self, name: str, arguments: Doc, done: OnDocs) -> None:
        self._request(b"call", json.encode({"name": name, "args": arguments}), _decode_docs, done)

    def _send(
        self,
        kind: bytes,
        options: bytes,
        decode: Callable[[Raw], list[Any]],
        done: Callable[[Any], None],
        collection: bytes = _COLLECTION,
    ) -> None:
        self._request(kind, _ON_COLLECTION % (collection, options), decode, done)

    def _request(
        self,
        kind: bytes,
        options: bytes,
        decode: Callable[[Raw], list[Any]],
        done: Callable[[Any], None],
    ) -> None:
        self._last_id += 1
        self._open[self._last_id] = (decode, [], done)
        self._socket.send(_REQUEST % (self._last_id, kind, options))

    def receive(self, payload: bytes) -> None:
        reply = _decode_reply(payload)
        request = self._open.get(reply.request_id)
        if request is None:
            raise BenchError(f"An answer to no request: {payload[:300]!r}")
        decode, items, done = request
        items += decode(reply.data)
        if reply.state == "complete" or reply.error is not None:
            del self._open[reply.request_id]
            self._socket.send(_END % reply.request_id)
            done(items if reply.error is None else Refused(reply.error))


class HorizonApi:
    def __init__(self, network: Network, secret: str) -> None:
        self._network = network
        self._key = base64.b64decode(secret)

    async def connect(self, user: str, in_flight: int) -> list[HorizonClient]:
        socket = await self._log_in(user)
        client = HorizonClient(socket)
        socket.receive = client.receive
        return [client] * in_flight

    async def watch(
        self, user: str, number: int, dataset: Dataset, receive: OnPayload
    ) -> WebSocket:
        collection = b"tasks" if dataset.access == "tasks" else _COLLECTION
        socket = await self._log_in(user)
        socket.receive = receive
        options = _ON_COLLECTION % (collection, _watched(dataset, number))
        socket.send(_REQUEST % (_WATCH_ID, b"subscribe", options))
        return socket

    def decode(self, payload: bytes) -> Update:
        reply = _decode_changes(payload)
        if reply.error is not None or reply.request_id != _WATCH_ID or reply.state == "complete":
            raise BenchError(f"A watch ended: {payload[:300]!r}")
        return Update(reply.data, reply.state == "synced")

    async def _log_in(self, user: str) -> WebSocket:
        socket = await self._network.open(WebSocket)
        await socket.upgrade(self._network.port)
        now = int(time.time())
        claims = {"id": user, "provider": None, "iat": now, "exp": now + 3600}
        token = jwt.encode(claims, self._key, "HS512")
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        socket.receive = answer.set_result
        socket.send(json.encode({"request_id": 0, "method": "token", "token": token}))
        reply = _decode_reply(await answer)
        if reply.id != user:
            raise BenchError(f"The handshake of {user} failed: {reply.error}")
        socket.send(_END % 0)
        return socket
