"""A gateway and the model's world, kept in step, with the fetches and watches that compare them."""

import asyncio
import base64
import contextlib
import time
from dataclasses import replace

import jwt

from tests.model import draw_data, draw_rules, frames
from tests.model.audit import Audit, check_fetch
from tests.model.conditions import DEEPEST, Caller
from tests.model.draw_conditions import Conditions
from tests.model.draw_data import ROOMS, USERS, USUAL
from tests.model.read_rules import judge_read
from tests.model.replica import Replica
from tests.model.seeds import drawn
from tests.model.syntax import rule_lines
from tests.model.values import key
from tests.model.world import World
from tests.support.server import SECRET
from tests.support.wire import WireError

VISITOR = "visitor"
IDS = {"docs": USUAL["id"], "members": list(range(6)), "rooms": ROOMS, "users": USERS}


def draw_document(rng, collection, id):
    if collection == "users":
        return draw_rules.user(rng, id)
    if collection == "docs":
        return draw_data.document(rng, id)
    return draw_data.related(rng, collection, id)


def tower(rng):
    """Rooms in a chain, whose top lies just within or just beyond a recursion's reach of each."""
    floors = [f"floor {n}" for n in range(DEEPEST + 2)]
    rooms = [{"id": id, "parent": above} for id, above in zip(floors[1:], floors, strict=False)]
    rooms.append({"id": floors[0], "owner": "ann", "open": True, "parent": rng.choice(floors)})
    return rooms + [{"id": id, "parent": rng.choice(floors[-4:])} for id in ROOMS]


class Scene:
    def __init__(self, gateway, rng, seen):
        self.gateway = gateway
        self.rng = rng
        self.seen = seen
        self.indexes = draw_rules.indexes(rng)
        self.of_arrays = draw_data.some(rng, draw_data.ARRAY_INDEXES, 0, 2 * drawn(rng, "each"))
        self.draw = Conditions(rng, self.indexes)
        self.claims = {name: draw_rules.claims(rng) for name in USERS} | {VISITOR: {}}
        tables = {collection: {} for collection in IDS}
        self.world = World(tables, named=self.draw.named, indexes=self.indexes, now=time.time())
        self.clients = {}
        self.audits = []
        self.history = []

    def caller(self, name):
        return Caller(self.world.tables["users"].get(key(name)), self.claims[name])

    def judge(self, name, way, options):
        return judge_read(self.world, self.caller(name), way, options)

    @contextlib.contextmanager
    def explained(self, name, *request):
        try:
            yield
        except (AssertionError, WireError) as error:
            error.add_note(f"{request}\nby {self.caller(name)}")
            error.add_note(rule_lines(self.world.rules, self.world.named))
            error.add_note(f"indexes: {self.indexes}, of arrays: {self.of_arrays}")
            for collection in ("docs", "members", "rooms"):
                error.add_note(f"{collection}: {list(self.world.tables[collection].values())}")
            error.add_note(f"the last changes: {self.history[-6:]}")
            raise

    def enter(self, world):
        """The server is in this state now, or has passed through it."""
        self.world = world
        for audit in self.audits:
            audit.verdicts.append(self.judge(audit.name, "watch", audit.options))

    async def start(self, rules, **given):
        """Collections that are not `given` get random documents."""
        await self.apply(rules)
        for collection, ids in IDS.items():
            if collection == "docs":
                ids = self.rng.sample(ids, len(ids) - 4)
            docs = given.get(collection) or [draw_document(self.rng, collection, id) for id in ids]
            self.world.tables[collection].update({key(doc["id"]): doc for doc in docs})
        tables = {name: list(table.values()) for name, table in self.world.tables.items()}
        await asyncio.gather(
            self.gateway.admin.put("users", *tables.pop("users")),
            *(frames.fill(self.gateway, name, docs) for name, docs in tables.items()),
        )
        for name in USERS:
            self.clients[name] = await self.connect(name)
        self.clients[VISITOR] = await self.connect(VISITOR)

    async def connect(self, name):
        claims = {"id": name, "provider": None} | self.claims[name]
        token = jwt.encode(claims, base64.b64decode(SECRET).ljust(64, b"\0"), "HS512")
        return await self.gateway.connect(None if name == VISITOR else token)

    async def apply(self, rules, head=""):
        tables = draw_data.index_lines(self.indexes, self.of_arrays, self.world.unique)
        await self.gateway.apply(head + tables + rule_lines(rules, self.world.named))
        self.history.append("rules")
        self.enter(replace(self.world, rules=rules))

    async def put(self, collection, id, doc):
        """As the admin. Without a `doc`, it removes."""
        verb = "store" if doc else "remove"
        await self.gateway.admin.put(collection, doc or {"id": id}, verb=verb)
        self.record(collection, id, doc)

    def record(self, collection, id, doc):
        self.history.append((collection, self.world.tables[collection].get(key(id)), doc))
        self.enter(self.world.with_document(collection, id, doc))

    async def fetch(self, name, options):
        verdict = self.judge(name, "fetch", options)
        with self.explained(name, "fetch", options):
            check_fetch(*await frames.fetch(self.clients[name], options), options, verdict)
        self.seen[f"fetch {verdict.why}"] += 1
        self.seen.update(f"rows of {option}" for option in options if verdict.rows)

    async def watch(self, name, options):
        watch = await Replica.start(self.clients[name], options)
        self.audits.append(Audit(name, watch, self.judge(name, "watch", options)))

    async def settle(self, cause):
        """Waits for every watch to be right, and gives each with the changes that it got."""
        names = {audit.name for audit in self.audits}
        await asyncio.gather(*(self.clients[name].ping() for name in names))
        got = []
        for audit in self.audits:
            with self.explained(audit.name, "watch", audit.options, "after", cause):
                got.append((audit, changes := await audit.settle()))
            self.seen.update({f"{cause}: {change['type']}" for change in changes})
            self.seen[f"{cause}: error"] += audit.watch.error is not None
        self.audits = [audit for audit in self.audits if not audit.watch.error]
        return got
