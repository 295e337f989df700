"""PocketBase's records and realtime APIs."""

import asyncio
import time
from collections.abc import Sequence
from urllib.parse import quote, urlencode

import jwt
from msgspec import Struct, json

from bench.datasets import Dataset
from bench.errors import BenchError
from bench.load.api import (
    Change,
    Identity,
    OnDocs,
    OnIds,
    OnNumber,
    OnPayload,
    OnRows,
    Refused,
    Transfer,
    Update,
)
from bench.load.http import EventStream, Http, encode_request
from bench.load.network import Network
from bench.rows import COLLECTION, WINDOW, Row
from bench.tasks import ACTIVE, LISTED, Doc

USERS = "_pb_users_auth_"
NEVER_DUE = 10**9
"""Stands for a missing date, which PocketBase has no other way to sort last."""

_RECORDS = b"/api/collections/%b/records" % COLLECTION.encode()
_ACCOUNTS = "/api/collections/accounts/records/"
# Without `skipTotal`, PocketBase would also count the rows, which Horizon's protocol does not.
_LIST = _RECORDS + b"?skipTotal=1&perPage=1000&filter=to%%3D%%27%b%%27"
_NEWEST = _RECORDS + b"?skipTotal=1&perPage=%d&sort=-at" % WINDOW


class _Payload(Struct, gc=False):
    """A page of records, or an event."""

    items: list[Row] | None = None
    action: str | None = None
    record: Row | None = None


class _Batched(Struct, gc=False):
    body: Identity


_decode_batch = json.Decoder(list[_Batched]).decode
_decode_row = json.Decoder(Row).decode
_decode_payload = json.Decoder(_Payload).decode


def token_key(user: str) -> str:
    """The user's own half of the key that signs their tokens."""
    return user * 3


class PocketBaseClient:
    def __init__(self, http: Http, token: bytes) -> None:
        self._http = http
        self._token = token

    def find(self, key: str, done: OnRows) -> None:
        self._http.send(
            encode_request(b"GET", b"%b/%b" % (_RECORDS, key.encode()), self._token),
            lambda status, body: done([_decode_row(body)] if status == 200 else _refused(body)),
        )

    def find_all(self, to: str, done: OnRows) -> None:
        def finish(status: int, body: bytes) -> None:
            done((_decode_payload(body).items or []) if status == 200 else _refused(body))

        self._http.send(encode_request(b"GET", _LIST % to.encode(), self._token), finish)

    def task_list(self, workspace: str, done: OnDocs) -> None:
        states = " || ".join(f"state = '{state}'" for state in ACTIVE)
        query = {
            "filter": f"ws = '{workspace}' && ({states}) && labels ~ '\"bug\"' && assignee = ''"
            " && title ~ 'x'",
            "sort": "due,id",
            "perPage": LISTED,
            "skipTotal": 1,
            # `expand` cannot count, so the comments come as their ids alone.
            "expand": "author,comments_via_task",
            "fields": "id,ws,title,state,labels,due,expand.author.id,expand.author.name,"
            "expand.comments_via_task.id",
        }
        path = b"/api/collections/tasks/records?" + urlencode(query).encode()

        def finish(status: int, body: bytes) -> None:
            done(list(map(_task, json.decode(body)["items"])) if status == 200 else _refused(body))

        self._http.send(encode_request(b"GET", path, self._token), finish)

    def store(self, rows: Sequence[Row], done: OnIds) -> None:
        (row,) = rows
        self._http.send(
            encode_request(b"POST", _RECORDS, self._token, json.encode(row)),
            lambda status, body: done([_decode_row(body).id] if status == 200 else _refused(body)),
        )

    def transfer(self, transfer: Transfer, done: OnIds) -> None:
        payer, payee, amount, receipt = transfer
        requests = [
            {"method": "PATCH", "url": _ACCOUNTS + payee, "body": {"balance+": amount}},
            {"method": "PATCH", "url": _ACCOUNTS + payer, "body": {"balance-": amount}},
            {"method": "POST", "url": _RECORDS.decode(), "body": receipt},
        ]

        def finish(status: int, body: bytes) -> None:
            done(
                [each.body.id for each in _decode_batch(body)] if status == 200 else _refused(body)
            )

        body = json.encode({"requests": requests})
        self._http.send(encode_request(b"POST", b"/api/batch", self._token, body), finish)

    def balance(self, account: str, done: OnNumber) -> None:
        def finish(status: int, body: bytes) -> None:
            done(json.decode(body)["balance"] if status == 200 else _refused(body))

        self._http.send(encode_request(b"GET", (_ACCOUNTS + account).encode(), self._token), finish)


def _task(record: Doc) -> Doc:
    related = record.pop("expand")
    if record["due"] == NEVER_DUE:
        del record["due"]
    comments = len(related.get("comments_via_task", ()))
    return record | {"author": related["author"], "comments": comments}


def _refused(body: bytes) -> Refused:
    return Refused(body[:300].decode(errors="replace"))


class PocketBaseApi:
    def __init__(self, network: Network, secret: str) -> None:
        self._network = network
        self._secret = secret
        self._spare: list[Http] = []

    async def connect(self, user: str, in_flight: int) -> list[PocketBaseClient]:
        token = self._token(user)
        return [PocketBaseClient(await self._network.open(Http), token) for _ in range(in_flight)]

    async def watch(
        self, user: str, number: int, dataset: Dataset, receive: OnPayload
    ) -> EventStream:
        """Subscribes to the collection, whose list rule picks the rows, then reads them once."""
        stream = await self._network.open(EventStream)
        greeting: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        stream.receive = greeting.set_result
        token = self._token(user)
        stream.transport.write(encode_request(b"GET", b"/api/realtime", token))
        topic, path = f"{COLLECTION}/*", _NEWEST
        if dataset.access == "room":
            in_room = f"to = '{dataset.address(number)}'"
            topic += "?options=" + quote(json.encode({"query": {"filter": in_room}}))
            path += b"&filter=" + quote(in_room).encode()
        elif dataset.access != "feed":
            path = _LIST % user.encode()
        subscription = json.decode(await greeting) | {"subscriptions": [topic]}
        stream.receive = receive
        http = self._spare.pop() if self._spare else await self._network.open(Http)
        await http.call(b"POST", b"/api/realtime", token, json.encode(subscription))
        receive(await http.call(b"GET", path, token))
        self._spare.append(http)
        return stream

    def decode(self, payload: bytes) -> Update:
        content = _decode_payload(payload)
        if content.items is not None:
            return Update([Change("initial", row) for row in content.items], synced=True)
        if content.action != "create":
            raise BenchError(f"An unexpected event: {payload[:300]!r}")
        return Update([Change("create", content.record)], synced=False)

    def _token(self, user: str) -> bytes:
        claims = {"type": "auth", "id": user, "collectionId": USERS, "exp": int(time.time()) + 3600}
        return jwt.encode(claims, token_key(user) + self._secret, "HS256").encode()
