"""Readers that stall, readers that keep up, and readers that vanish."""

import asyncio
import random

import pytest

from tests.faults.raw import RawSocket, frame, request
from tests.faults.scale import MIB, SEED, figure, scaled
from tests.faults.site import OPEN_SCHEMA, bystander, fill
from tests.support.server import token_for
from tests.support.wire import eventually

SLOW_CLOSES = 'closes_total{code="slow_reader"}'


async def peak_memory(site, seconds):
    samples = []
    for _ in range(int(seconds * 10)):
        samples.append(await site.memory())
        await asyncio.sleep(0.1)
    return max(samples)


async def all_is_freed(site, before):
    """Fewer will do, since `before` may have counted a task of the server's start."""

    async def freed():
        now = await site.metrics()
        return all(now[name] <= before[name] for name in ("open_fds", "tasks"))

    await eventually(freed, 30)


async def subscribed(site, **options):
    raw = await site.raw()
    raw.send(request(1, "subscribe", collection="notes", **options))
    while (await raw.receive()).get("state") != "synced":
        pass
    return raw


async def test_stalled_watchers_are_closed_and_freed(embedded):
    site = embedded
    await site.serve()
    writer = await site.connect()
    watch = await writer.watch("notes", pluck=["turn"])
    before = await site.metrics()
    stalled = [await subscribed(site) for _ in range(4)]
    peak, turns = 0, scaled(150, 1000)
    for turn in range(turns):
        await writer.put("notes", {"id": 1, "turn": turn, "text": "x" * 100_000})
        if not turn % 10:
            peak = max(peak, await site.memory())
    await watch.shows([{"id": 1, "turn": turns - 1}])
    await site.shows(connections=1, watches=1)
    assert (await site.metrics())[SLOW_CLOSES] == len(stalled)
    await all_is_freed(site, before)
    growth = (peak - before["resident_memory_bytes"]) / MIB
    figure("4 stalled watchers", f"+{growth:.0f} MiB at the peak, {turns // 5} MB sent to each")
    assert growth < 4 * 16 + 40


async def test_a_slow_reader_is_told_why_it_was_closed(embedded):
    await embedded.serve(OPEN_SCHEMA, "--max-unsent-output", MIB)
    writer, slow = await embedded.connect(), await subscribed(embedded)
    for turn in range(5000):
        await writer.put("notes", {"id": 1, "turn": turn, "text": "x" * 200_000})
        if SLOW_CLOSES in await embedded.metrics():
            break
    last = (await slow.rest())[-1]
    assert (last["code"], last["retry"], slow.close_code) == ("slow_reader", True, 1008)


async def test_a_stalled_fetch_ends_and_a_slow_one_does_not(embedded):
    await embedded.serve(OPEN_SCHEMA)
    await fill(await embedded.connect(), 200, 100_000)
    embedded.server.stop()
    await embedded.serve(None, "--ping-interval", 2)
    before = await embedded.metrics()
    stalled = await embedded.raw()
    stalled.send(request(1, "query", collection="notes"))
    assert (await stalled.receive())["data"]
    stalled.send(frame(b'{"request_id":2,"type":"keepalive"}'))
    slow, rows = await embedded.raw(), 0
    slow.send(request(1, "query", collection="notes"))
    while rows < 200:
        rows += len((await slow.receive())["data"])
        await asyncio.sleep(0.7)
    await slow.close()
    await embedded.shows(connections=0)
    await all_is_freed(embedded, before)


async def test_large_reads_go_at_the_readers_pace(site):
    rows, size = scaled(600, 2000), 100_000
    await site.serve()
    await fill(await site.connect(), rows, size)
    site.server.stop()
    await site.serve()  # Afresh, so that memory left over from the writes hides nothing.
    before = await site.memory()
    stalled = [await site.raw() for _ in range(4)]
    async with bystander(await site.connect()):
        for raw in stalled:
            raw.send(request(1, "query", collection="notes"))
        growth = (await peak_memory(site, 2) - before) / MIB
    figure(f"4 stalled fetches of {rows // 10} MB on {site.kind}", f"+{growth:.0f} MiB")
    assert growth < 100

    watcher = await site.raw()
    watcher.send(request(1, "subscribe", collection="notes"))
    await asyncio.sleep(1)
    for raw, end in ((stalled[0], "complete"), (watcher, "synced")):
        count, state = 0, None
        while state != end:
            message = await raw.receive()
            count, state = count + len(message["data"]), message.get("state")
        assert count == rows


async def test_a_burst_does_not_close_a_reader_that_keeps_up(site):
    """One write of 12 MB, which is several times the limit once each watch has both sides of it."""
    await site.serve()
    writer, rows, watches = await site.connect(), 120, 6
    await fill(writer, rows, 100_000)
    reader = await site.raw()
    for number in range(watches):
        reader.send(request(number, "subscribe", collection="notes"))
    synced = 0
    while synced < watches:
        synced += (await reader.receive()).get("state") == "synced"
    docs = [{"id": n, "turn": 1} for n in range(rows)]
    writing = asyncio.create_task(writer.put("notes", *docs, verb="update"))
    changed = set()
    while len(changed) < rows * watches:
        message = await reader.receive()
        assert message and "error" not in message, message
        changed |= {(message["request_id"], c["new_val"]["id"]) for c in message["data"]}
    await writing


async def test_connections_that_vanish_leave_nothing_behind(site):
    rng, rounds = random.Random(SEED), scaled(400, 10_000)
    await site.serve()
    admin = await site.admin()
    await fill(admin, 50, 100, kind=1)
    token = token_for("admin")

    async def one_round():
        raw = await RawSocket.connect(site.server.port, rng.choice([None, token]))
        own = {"find_all": [{"kind": rng.random()}]}
        window = {"order": [["id"], "descending"], "limit": 5}
        for number, options in enumerate(rng.sample([{}, own, window], 2)):
            raw.send(request(number, "subscribe", collection="notes", **options))
        raw.send(request(9, "query", collection="notes"))
        for _ in range(rng.randrange(4)):
            assert "error" not in await raw.receive()
        raw.vanish()

    async def churn(count):
        for _ in range(count // 20):
            await asyncio.gather(admin.put("notes", {"id": 0}), *(one_round() for _ in range(20)))

    start = await site.metrics()
    at_rest = {name: start[name] for name in ("connections", "watches", "views", "feeds", "tasks")}
    await churn(scaled(200, 5000))  # Fills the bounded caches, SQLite's statements above all.
    await site.shows(**at_rest)
    before = await site.metrics()
    await churn(rounds)
    await site.shows(**at_rest)
    after = await site.metrics()
    first, last = (m["resident_memory_bytes"] / MIB for m in (before, after))
    figure(f"{rounds} rounds on {site.kind}", f"{first:.1f} to {last:.1f} MiB, {at_rest}")
    assert after["open_fds"] <= before["open_fds"] + 4
    assert last - first < 10


@pytest.mark.parametrize("options", [{"find": {"id": 0}}, {}])
async def test_many_stalled_reads_of_one_large_document(embedded, options):
    await embedded.serve()
    await fill(await embedded.connect(), 1, 2 * MIB)
    before, raw = await embedded.memory(), await embedded.raw()
    raw.send(b"".join(request(n, "query", collection="notes", **options) for n in range(250)))
    growth = (await peak_memory(embedded, 3) - before) / MIB
    assert growth < 200, "a copy for each read would be 500 MiB"
    assert {(await raw.receive())["request_id"] for _ in range(250)} == set(range(250))
