"""PocketBase, with the rules and indexes of `schema.py` in its own terms."""

import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import uvloop
from msgspec import json, to_builtins

from bench.datasets import Dataset
from bench.job import Endpoint
from bench.load.http import Http
from bench.load.network import Network
from bench.load.pocketbase import NEVER_DUE, USERS, token_key
from bench.programs import find_program
from bench.rows import COLLECTION, EVERYONE
from bench.targets.process import free_port, run_command, serving
from bench.targets.schema import indexes
from bench.tasks import Doc

_EMAIL = "bench@example.com"
_SEED_BATCH = 1_000
_MEMBER = '@request.auth.id != ""'
_READ_RULES = {
    "owner": "owner = @request.auth.id",
    "feed": f'(owner = @request.auth.id || to = "{EVERYONE}")',
    "template": "to = @request.auth.id",
    "room": "@collection.members.room ?= to && @collection.members.user ?= @request.auth.id",
    "tasks": "ws = @request.auth.ws",
    "bank": _MEMBER,
}
_FIELDS = {
    "members": {"user": "text", "room": "text"},
    COLLECTION: {"owner": "text", "to": "text", "at": "number", "text": "text"},
    "accounts": {"balance": "number"},
    "people": {"name": "text"},
    "tasks": {"ws": "text", "title": "text", "state": "text", "labels": "json"}
    | {"author": "people", "assignee": "text", "due": "number"},
    "comments": {"task": "tasks", "ws": "text", "text": "text"},
}
"""Each field's type, or the collection that it refers to. A collection follows those it needs."""


class PocketBaseTarget:
    def seed(self, folder: Path, dataset: Dataset, secret: str) -> None:
        """Makes the collections and users through the API, then puts the rows into its file."""
        # Without a superuser, `serve` would open its installer in a browser.
        password = secrets.token_hex(16)
        run_command(_command(folder, "superuser", "upsert", _EMAIL, password), folder)
        with self.serve(folder, secret, keep=True) as endpoint:
            uvloop.run(_seed(endpoint, dataset, password))
        with closing(sqlite3.connect(folder / "data" / "data.db")) as file, file:
            for name, rows in dataset.tables().items():
                columns = ["id", *_FIELDS[name]]
                names, marks = "`, `".join(columns), ", ".join("?" * len(columns))
                values = ([_cell(row, each) for each in columns] for row in to_builtins(rows))
                file.executemany(f"INSERT INTO {name} (`{names}`) VALUES ({marks})", values)
            file.execute("ANALYZE")  # PocketBase keeps its statistics fresh by a daily job.

    @contextmanager
    def serve(self, folder: Path, secret: str, *, keep: bool = False) -> Iterator[Endpoint]:
        port = free_port()
        command = _command(folder, "serve", f"--http=127.0.0.1:{port}")
        with serving(command, folder / "gateway.log", "Server started", keep=keep) as pid:
            yield Endpoint("pocketbase", port, secret, pid)


def _cell(row: Doc, column: str) -> object:
    value = row.get(column, NEVER_DUE if column == "due" else "")
    return json.encode(value).decode() if isinstance(value, list) else value


def _command(folder: Path, *arguments: str) -> list[str]:
    options = [f"--dir={folder / 'data'}", "--dev=false", "--automigrate=false"]
    return [find_program("pocketbase"), *arguments, *options, "--hooksWatch=false"]


def _collection(dataset: Dataset, name: str) -> dict[str, Any]:
    read = _MEMBER if name == "people" else f"{_MEMBER} && {_READ_RULES[dataset.access]}"
    create = f"{_MEMBER} && @request.body.owner = @request.auth.id"
    if dataset.access == "owner":
        create += " && @request.body.at >= 0"
    if name == "members":
        read = "user = @request.auth.id"
    fields: list[dict[str, Any]] = [
        {"name": field, "type": "relation", "collectionId": kind.ljust(15, "0"), "maxSelect": 1}
        if kind in _FIELDS
        else {"name": field, "type": kind}
        for field, kind in _FIELDS[name].items()
    ]
    if name == "accounts":
        fields[0]["min"] = 0
    return {
        "id": name.ljust(15, "0"),
        "name": name,
        "type": "base",
        "fields": fields,
        "indexes": [
            f"CREATE INDEX {'_'.join([name, *index])} ON {name} (`{'`, `'.join(index)}`)"
            for index in indexes(dataset)[name]
        ],
        "listRule": read,
        "viewRule": read,
        "createRule": create if name == COLLECTION else None,
        "updateRule": _MEMBER if name == "accounts" else None,
    }


def _user(account: Doc, password: str) -> Doc:
    user = account["id"]
    login = {"email": f"{user}@example.com", "password": password, "passwordConfirm": password}
    return {"tokenKey": token_key(user), **account, **login}


async def _seed(endpoint: Endpoint, dataset: Dataset, password: str) -> None:
    with Network(endpoint.port) as network:
        await network.guard("seeding", _fill(network, endpoint, dataset, password), 300)


async def _fill(network: Network, endpoint: Endpoint, dataset: Dataset, password: str) -> None:
    http = await network.open(Http)
    token = b""

    async def call(method: bytes, path: str, body: object = None) -> Any:
        content = b"" if body is None else json.encode(body)
        return json.decode(await http.call(method, f"/api/{path}".encode(), token, content))

    login = {"identity": _EMAIL, "password": password}
    session = await call(b"POST", "collections/_superusers/auth-with-password", login)
    token = session["token"].encode()
    batch = {"enabled": True, "maxRequests": _SEED_BATCH, "timeout": 120}
    settings = {"logs": {"maxDays": 0}, "rateLimits": {"enabled": False}, "batch": batch}
    await call(b"PATCH", "settings", settings)

    fields = (await call(b"GET", f"collections/{USERS}"))["fields"]
    for field in fields:
        if field["name"] == "password":
            field["cost"] = 4  # Only seeding hashes passwords: the runs use minted tokens.
    changes = {
        "fields": [*fields, {"name": "ws", "type": "text"}],
        "authToken": {"secret": endpoint.secret},
    }
    await call(b"PATCH", f"collections/{USERS}", changes)
    for name in _FIELDS:
        if name in indexes(dataset):
            await call(b"POST", "collections", _collection(dataset, name))

    requests = [
        {
            "method": "POST",
            "url": f"/api/collections/{USERS}/records",
            "body": _user(each, password),
        }
        for each in dataset.accounts()
    ]
    for start in range(0, len(requests), _SEED_BATCH):
        await call(b"POST", "batch", {"requests": requests[start : start + _SEED_BATCH]})
