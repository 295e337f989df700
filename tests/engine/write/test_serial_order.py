"""Random writes race on one gateway, and some serial order must explain all that they were told."""

import asyncio
import itertools
import os
import random
from typing import NamedTuple

from tests.engine.write.conftest import codes
from tests.support.wire import plain

ROUNDS = int(os.environ.get("SERIAL_ROUNDS", "40"))
USERS = ("ann", "bob")
SCHEMA = """
[collections.members]
indexes = ["room"]
[collections.posts]
[collections.votes]
indexes = ["poll"]
[collections.nodes]
unique = [["name"]]
references.up = {to = "nodes"}

[groups.staff.rules.members]
template = "collection('members').anyWrite()"
where = "exists('members', {room: outer('room'), user: userId()})"
[groups.staff.rules.posts]
template = "collection('posts').anyWrite()"
where = "exists('members', {room: outer('room'), user: userId()})"
validator = "(context, before, after) => !after || after.room !== 9"
[groups.staff.rules.votes]
template = "collection('votes').anyWrite()"
where = "{}"
check = "not(exists('votes', {poll: outer('poll')}))"
[groups.staff.rules.nodes]
template = "collection('nodes').anyWrite()"
[groups.staff.rules.users]
template = "collection('users').anyWrite()"
"""
START = {
    ("users", "ann"): {"id": "ann", "groups": ["staff"]},
    ("users", "bob"): {"id": "bob", "groups": ["staff"]},
    ("members", 0): {"id": 0, "room": 0, "user": "ann"},
    ("members", 1): {"id": 1, "room": 0, "user": "bob"},
    ("members", 2): {"id": 2, "room": 1, "user": "ann"},
    ("posts", 0): {"id": 0, "room": 0},
    ("nodes", 0): {"id": 0, "name": 0},
}
COLLECTIONS = ("users", "members", "posts", "votes", "nodes")


class Told(NamedTuple):
    user: str
    verb: str
    collection: str
    doc: dict
    code: str
    sent: int
    answered: int
    place: int


def reference(state, told):
    """The code and the next state, for one write alone."""
    user, collection, doc = told.user, told.collection, told.doc
    before, after = state.get((collection, doc["id"])), None if told.verb == "remove" else doc

    def rows(name):
        return [row for (where, _), row in state.items() if where == name]

    if "staff" not in state["users", user]["groups"]:
        return "not_permitted", state
    if not (before or after):
        # Under a validator, only a repeat of the request's own removal succeeds.
        may_repeat = told.place and told.code == "ok"
        return "document_missing" if collection == "posts" and not may_repeat else "ok", state
    rooms = {row["room"] for row in rows("members") if row["user"] == user}
    sides = [side for side in (before, after) if side]
    if collection in ("members", "posts") and any(side["room"] not in rooms for side in sides):
        return "not_permitted", state
    if collection == "votes" and after and any(v["poll"] == doc["poll"] for v in rows("votes")):
        return "not_permitted", state
    if collection == "nodes":
        others = [row for row in rows("nodes") if row["id"] != doc["id"]]
        if after and any(row["name"] == doc["name"] for row in others):
            return "not_unique", state
        if doc.get("up") not in (None, doc["id"], *(row["id"] for row in others)):
            return "bad_reference", state
        if not after and any(row.get("up") == doc["id"] for row in others):
            return "still_referenced", state
    changed = state | {(collection, doc["id"]): after}
    return "ok", {place: row for place, row in changed.items() if row}


def is_serial(state, history, end):
    """A write follows those answered before it was sent, and those before it in its request."""
    for told in history:
        rest = [other for other in history if other is not told]
        if any(
            o.answered < told.sent or (o.sent == told.sent and o.place < told.place) for o in rest
        ):
            continue
        code, after = reference(state, told)
        if code == told.code and is_serial(after, rest, end):
            return True
    return not history and state == end


def draw(rng, collection, verb):
    if collection == "users":
        return {"id": rng.choice(USERS), "groups": rng.choice([["staff"], []])}
    fields = {
        "members": {"room": rng.randrange(2), "user": rng.choice(USERS)},
        "posts": {"room": rng.randrange(2)},
        "votes": {"poll": rng.randrange(2)},
        "nodes": {"name": rng.randrange(3), "up": rng.choice([None, 0, 1])},
    }
    return {"id": rng.randrange(3), **({} if verb == "remove" else fields[collection])}


def dawdling(rng, call):
    async def slowed(*arguments):
        await asyncio.sleep(rng.choice([0, 0, 0.004]))
        result = await call(*arguments)
        await asyncio.sleep(rng.choice([0, 0, 0.004]))
        return result

    return slowed


async def test_racing_writes_have_a_serial_order(serve, monkeypatch):
    gateway = await serve(SCHEMA)
    rng, clock, store = random.Random(10), itertools.count(), gateway.store
    clients = {user: [await gateway.user(user) for _ in range(5)] for user in USERS}

    async def stored():
        found = {
            name: await gateway.admin.request("query", collection=name) for name in COLLECTIONS
        }
        rows = {(name, row["id"]): plain(row) for name in found for row in found[name]}
        return {place: row for place, row in rows.items() if place != ("users", "admin")}

    async def request(number, user, verb, collection, docs, delay):
        await asyncio.sleep(delay)
        sent = next(clock)
        said = await codes(clients[user][number], verb, collection, *docs)
        answered = next(clock)
        return [
            Told(user, verb, collection, doc, code, sent, answered, place)
            for place, (doc, code) in enumerate(zip(docs, said, strict=True))
        ]

    for method in ("transact", "get", "first_pages"):
        monkeypatch.setattr(store, method, dawdling(rng, getattr(store, method)))
    seen, state = set(), {}
    for _ in range(ROUNDS):
        for (name, _), doc in START.items():
            if name != "nodes" and state.get((name, doc["id"])) != doc:
                await gateway.admin.put(name, doc)
        state = await stored()
        among = rng.choice([["members", "members", "posts"], ["votes"], ["nodes"], COLLECTIONS])
        requests = []
        for number in range(5):
            collection = rng.choice(among)
            verb = "store" if collection == "users" else rng.choice(["store", "store", "remove"])
            docs = [draw(rng, collection, verb) for _ in range(rng.choice([1, 1, 2]))]
            delay = rng.choice([0, 0, 0.003, 0.008])
            requests.append(request(number, rng.choice(USERS), verb, collection, docs, delay))
        history = [told for some in await asyncio.gather(*requests) for told in some]
        end = await stored()
        assert is_serial(state, history, end), "\n".join(map(str, [state, *history, end]))
        seen.update(told.code for told in history)
        state = end
    assert {"ok", "not_permitted", "not_unique"} <= seen
    assert not gateway.engine.documents.committer.turns.queues
