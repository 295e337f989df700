"""Transactions on two real processes are serializable, whatever happens to those or to a node."""

import asyncio
import random
import signal
import time
from collections import Counter

import pytest

from tests.faults.conftest import rethinkdb_site
from tests.faults.histories.checker import Anomaly
from tests.faults.histories.recording import FUNCTIONS, Recording, start_pair
from tests.faults.histories.workloads import Guests, Hosts, Lists, all_workloads
from tests.faults.scale import SEED, figure, scaled
from tests.support.commands import freeze
from tests.support.rethinkdb import r
from tests.support.wire import eventually

PAUSE_SECONDS = scaled(1.5, 10)
ANSWERS_BETWEEN_FAULTS = scaled(3, 20)
RACERS = 20
WITHOUT_RANGE_CHECKS = """
from horizon_py.store.history import History

check = History.check

def check_only_rows(self, transactions):
    for transaction in transactions:
        transaction.checks = []
    return check(self, transactions)

History.check = check_only_rows
"""


async def check(site, recording, processes):
    summary = await recording.check(await site.admin(processes[0]))
    for process in processes:
        assert "Another program" not in process.log
    return summary


async def test_histories_under_kills_and_pauses_are_serializable(site):
    rng, rounds = random.Random(SEED), scaled(1, 4)
    pair = await start_pair(site)
    async with Recording(pair, all_workloads(rng)).running(scaled(1, 2)) as recording:
        for victim, other in [pair, pair[::-1]] * rounds:
            await recording.progresses(ANSWERS_BETWEEN_FAULTS)
            freeze(victim.process)
            try:
                await asyncio.sleep(PAUSE_SECONDS)
                if site.kind == "rethinkdb":  # On the embedded store it may hold the file's lock.
                    await recording.progresses(1, other)
            finally:
                victim.process.send_signal(signal.SIGCONT)
            for _ in range(scaled(1, 3)):
                await recording.progresses(ANSWERS_BETWEEN_FAULTS)
                victim.kill()
                assert "Traceback" not in victim.log and "Another program" not in victim.log
                await asyncio.gather(
                    asyncio.to_thread(victim.start), recording.progresses(1, other)
                )
        await recording.progresses(ANSWERS_BETWEEN_FAULTS)
    faults = f"{2 * rounds} pauses of {PAUSE_SECONDS} s, {2 * rounds * scaled(1, 3)} kills"
    figure(f"histories on {site.kind}", f"{faults}; {await check(site, recording, pair)}")


@pytest.mark.timeout(400)
async def test_histories_under_the_loss_of_a_node_are_serializable(cluster, tmp_path):
    site, rounds = rethinkdb_site(tmp_path / "app", *cluster), scaled(1, 4)

    def ask(node, term):
        with node.connect(db="app") as connection:
            return term.run(connection)

    def primary_of(table):
        name = ask(cluster[0], r.table(table).status()["shards"][0]["primary_replicas"][0])
        servers = r.db("rethinkdb").table("server_status").filter({"name": name})
        port = ask(cluster[0], servers[0]["network"]["reql_port"])
        return next(node for node in cluster if node.port == port)

    try:
        pair = await start_pair(site, "--replicas", 3)
        workloads = all_workloads(random.Random(SEED))
        async with Recording(pair, workloads).running(scaled(1, 2)) as recording:
            lost = None
            for table in ["hz_py_journal", "lists", "hz_py_journal", "guests"][:rounds]:
                if lost:
                    await asyncio.to_thread(lost.start)
                await asyncio.to_thread(ask, cluster[0], r.db("app").wait(timeout=120))
                await recording.progresses(ANSWERS_BETWEEN_FAULTS)
                (lost := primary_of(table)).kill()
                await recording.progresses(ANSWERS_BETWEEN_FAULTS)
        summary = await check(site, recording, pair)
        figure("histories on a cluster", f"{rounds} losses of a node; {summary}")
    finally:
        await site.close()


async def test_the_checks_fail_when_range_checks_are_taken_out(embedded):
    pair = await start_pair(embedded, functions=FUNCTIONS + WITHOUT_RANGE_CHECKS)
    admin, rng = await embedded.admin(pair[0]), random.Random(SEED)
    workloads = [Lists(rng), Guests(rng, counting=False), Guests(rng, counting=True), Hosts()]
    expected = [
        {"a cycle"},
        *[{"more than three in a room", "two guests who took the same place"}] * 2,
        {"two hosts in a room"},
    ]

    for workload, kinds in zip(workloads, expected, strict=True):
        with pytest.raises(Anomaly) as caught:
            for _ in range(20):
                async with Recording(pair, [workload]).running(4) as recording:
                    await recording.progresses(20)
                await recording.check(admin)
        assert caught.value.kind in kinds


async def test_racers_at_one_row_all_get_an_answer_and_both_processes_their_share(site):
    pair = await start_pair(site)
    numbers, shares, slowest, is_over = [], Counter(), 0, False
    clients = [(one, await site.connect(server=one)) for one in pair * (RACERS // 2)]

    async def race(process, client):
        nonlocal slowest
        while not is_over:
            began = time.monotonic()
            (answer,) = await client.request("call", name="take_number", args={})
            numbers.append(answer["value"])
            slowest = max(slowest, time.monotonic() - began)
            shares[process] += not is_over

    began = time.monotonic()
    racing = asyncio.gather(*(race(*one) for one in clients))
    await eventually(lambda: racing.done() or len(numbers) >= scaled(200, 3000), 600)
    is_over = True
    await racing
    assert sorted(numbers) == list(range(len(numbers)))
    first, second = (shares[one] / shares.total() for one in pair)
    rate = len(numbers) / (time.monotonic() - began)
    figure(
        f"{RACERS} racers at one row on {site.kind}",
        f"{rate:.0f} a second, shared {first:.0%} to {second:.0%}; slowest {slowest:.2f} s",
    )
    assert min(first, second) > 0.1
