"""Reads, scans and writes, and what every kind of traffic has in common."""

import asyncio
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from time import perf_counter
from typing import Any, NamedTuple

from msgspec.structs import replace

from bench.datasets import CLOSED_ROOM, UNSHARED
from bench.errors import BenchError
from bench.job import Job
from bench.load.api import Api, Client, Refused
from bench.load.horizon import HorizonClient
from bench.load.pacing import Finish, closed_loop, open_loop
from bench.rows import SHELVES, Row, make_row, room_id, user_id

_AT = attrgetter("at")
_READ_BACK = 200
_MIXED_ROWS = 8
_WARMUP_OPERATIONS = 3_000
_SETTLING_SECONDS = 30


class Lane(NamedTuple):
    user: str
    client: Client


def wrong_answer(what: str, expected: object, got: object) -> BenchError:
    return BenchError(f"Wrong answer to {what}: expected {expected!s:.300}, got {got!s:.300}")


async def ask(send: Callable[[Any, Any], None], argument: object) -> object:
    answer = asyncio.get_running_loop().create_future()
    send(argument, answer.set_result)
    return await answer


async def store_all(client: Client, rows: list[Row]) -> None:
    """One write, which must succeed."""
    ids = [row.id for row in rows]
    if (answer := await ask(client.store, rows)) != ids:
        raise wrong_answer("store", ids, answer)


def acknowledged(key: str, then: Callable[[], None]) -> Callable[[object], None]:
    """Checks the answer to a write of one document."""

    def check(answer: object) -> None:
        if answer != [key]:
            raise wrong_answer("a write", key, answer)
        then()

    return check


def after_both(finish: Finish) -> Callable[[], None]:
    """A write is finished when it is both acknowledged and delivered, in either order."""
    calls = itertools.count(1)
    return lambda: finish(perf_counter()) if next(calls) == 2 else None


async def settles(condition: Callable[[], bool]) -> bool:
    """Whether the frames that are still on their way make the condition true."""
    deadline = perf_counter() + _SETTLING_SECONDS
    while not condition() and perf_counter() < deadline:
        await asyncio.sleep(0.02)
    return condition()


class Traffic:
    """One workload's requests and checks. Its methods are called in the order they stand in."""

    def __init__(self, job: Job, api: Api) -> None:
        self.job = job
        self.workload = job.workload
        self.api = api
        self.lanes: list[Lane] = []
        self.numbers = itertools.count(job.workload.dataset.rows + UNSHARED)
        self.random = random.Random(1)

    @cached_property
    def seeded(self) -> list[Row]:
        return self.workload.dataset.seeded()

    def horizon(self, lane: int) -> HorizonClient:
        """For the requests that PocketBase is never sent."""
        client = self.lanes[lane].client
        assert isinstance(client, HorizonClient)
        return client

    @property
    def weight(self) -> int:
        """Operations in one request."""
        return 1

    async def connect(self) -> None:
        each = self.workload.in_flight // self.workload.sockets
        for user in map(user_id, range(self.workload.sockets)):
            self.lanes += [Lane(user, client) for client in await self.api.connect(user, each)]

    async def prove_rules(self) -> None:
        """Asks for what the rules forbid: a server that skips them must get no figure."""
        user, client = self.lanes[0]
        forged = make_row(next(self.numbers), user_id(1), user)
        answers = {"a write in another's name": await ask(client.store, [forged])}
        if self.workload.dataset.access == "owner":
            invalid = make_row(-1, user, user)
            answers["a write that the validator forbids"] = await ask(client.store, [invalid])
            answers["a read of another's row"] = await ask(client.find, self.seeded[1].id)
            # PocketBase filters where the others refuse.
            if shelf := await ask(client.find_all, self.seeded[1].to):
                answers["a scan of another's rows"] = shelf
        for what, answer in answers.items():
            if not isinstance(answer, Refused):
                raise wrong_answer(what, "a refusal", answer)

    async def watch(self) -> None:
        """Opens the workload's watches, if it has any."""

    async def warm_up(self) -> None:
        """Takes three to nine times as long on a server that warms slowly.

        Node.js compiles by count, not by time: Horizon 2.0's first read costs it several times the
        CPU of its 3,000th, and measuring it cold would flatter horizon-py.
        """
        seconds = longest = self.job.warmup
        if self.job.endpoint.warms_slowly:
            seconds, longest = 3 * seconds, 9 * seconds
        deadline = perf_counter() + seconds
        most = math.ceil(_WARMUP_OPERATIONS / self.weight)
        await closed_loop(self.begin, len(self.lanes), longest, ramp=True, most=most)
        if (left := deadline - perf_counter()) > 0:
            await self.drive(left)

    async def drive(self, seconds: float) -> list[float]:
        """Sends the load, and gives each request's latency."""
        if self.workload.rate:
            return await open_loop(self.begin, len(self.lanes), seconds, self.workload.rate)
        return await closed_loop(self.begin, len(self.lanes), seconds, self.workload.pause)

    def begin(self, lane: int, finish: Finish) -> None:
        raise NotImplementedError

    async def verify(self) -> None:
        """Checks what can only be checked at the end."""


class Reads(Traffic):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        owned = defaultdict(list)
        for row in self.random.sample(self.seeded, len(self.seeded)):
            owned[row.owner].append(row)
        self._next = {user: itertools.cycle(rows) for user, rows in owned.items()}

    def begin(self, lane: int, finish: Finish) -> None:
        user, client = self.lanes[lane]
        row = next(self._next[user])

        def check(answer: list[Row] | Refused) -> None:
            if answer != [row]:
                raise wrong_answer("find", row, answer)
            finish(perf_counter())

        client.find(row.id, check)


class Scans(Traffic):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        owned = defaultdict(list)
        for number in range(SHELVES):
            shelf = self.seeded[number::SHELVES]
            owned[shelf[0].owner].append(shelf)
        self._next = {user: itertools.cycle(shelves) for user, shelves in owned.items()}

    @property
    def weight(self) -> int:
        return len(self.seeded) // SHELVES

    async def prove_rules(self) -> None:
        """One row of another's, among many of one's own, must not come either."""
        await super().prove_rules()
        shelf = room_id(SHELVES)
        lanes = [self.lanes[0]] * _MIXED_ROWS + [self.lanes[-1]] + [self.lanes[0]] * _MIXED_ROWS
        for user, client in lanes:
            await store_all(client, [make_row(next(self.numbers), user, shelf)])
        user, client = self.lanes[0]
        answer = await ask(client.find_all, shelf)
        if isinstance(answer, list) and any(row.owner != user for row in answer):
            raise wrong_answer("a scan with one row of another's", "a refusal", answer)

    def begin(self, lane: int, finish: Finish) -> None:
        user, client = self.lanes[lane]
        shelf = next(self._next[user])

        def check(answer: list[Row] | Refused) -> None:
            if isinstance(answer, Refused) or sorted(answer, key=_AT) != shelf:
                raise wrong_answer("findAll", f"the {len(shelf)} rows of {shelf[0].to}", answer)
            finish(perf_counter())

        client.find_all(shelf[0].to, check)


class Writes(Traffic):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._written: list[Row] = []

    @property
    def weight(self) -> int:
        return self.workload.batch

    async def prove_rules(self) -> None:
        await super().prove_rules()
        user, client = self.lanes[0]
        first, second = (make_row(next(self.numbers), user, room_id(0)) for _ in range(2))
        copied = replace(second, text=first.text)
        forbidden = {
            "shape": [replace(second, text="long" * 100)],
            "unique": [copied],
            "references": [replace(second, to="nowhere")],
            "guarded": [copied, replace(second, to=CLOSED_ROOM)],
        }
        for row in forbidden.get(self.workload.dataset.access, ()):
            answers = [await ask(client.store, [first]), await ask(client.store, [row])]
            if answers[0] != [first.id] or not isinstance(answers[1], Refused):
                raise wrong_answer("a write and one against the constraint", "a refusal", answers)

    def begin(self, lane: int, finish: Finish) -> None:
        user, client = self.lanes[lane]
        numbers = itertools.islice(self.numbers, self.workload.batch)
        rows = [make_row(n, user, room_id(n % SHELVES)) for n in numbers]

        def check(answer: list[str] | Refused) -> None:
            if answer != [row.id for row in rows]:
                raise wrong_answer("store", f"the ids of {rows}", answer)
            self._written += rows
            finish(perf_counter())

        client.store(rows, check)

    async def verify(self) -> None:
        """Reads back an even sample of the acknowledged rows, from the very last one down."""
        clients = dict(self.lanes)
        for row in self._written[:: -max(len(self._written) // _READ_BACK, 1)]:
            answer = await ask(clients[row.owner].find, row.id)
            if answer != [row]:
                raise wrong_answer("a read of an acknowledged write", row, answer)
