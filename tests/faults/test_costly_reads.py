"""Generated costly reads: none holds up another client, builds a huge frame or takes the memory."""

import asyncio
import json
import os
import random
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from tests.faults import costly
from tests.faults.raw import frame, request
from tests.faults.scale import MIB, SEED, figure, scaled, within
from tests.support.wire import WireError, call

_SECONDS_A_READ = scaled(1, 4)
"""A read that has not ended by then is ended, which must be as harmless."""
_MOST_MEMORY = 1536 * MIB
_LONGEST_FRAME = 17 * MIB
_REFUSALS = {"bad_request", "no_index", "too_many_rows", "message_too_large"}


def busy_seconds(server):
    """The server's CPU time where the system tells it, so that other programs do not count."""
    try:
        fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return time.monotonic()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@asynccontextmanager
async def waits_of(site, client):
    """How long each of a bystander's reads waited for the server. Past the cap, kills it."""
    waits, over = [], asyncio.Event()

    async def work():
        while not (over.is_set() and waits):
            began, busy = time.monotonic(), busy_seconds(site.server)
            assert await client.fetch("calm", find={"id": 1}) == [{"id": 1}]
            waits.append(min(time.monotonic() - began, busy_seconds(site.server) - busy))
            if len(waits) % 10 == 1 and (memory := await site.memory()) > _MOST_MEMORY:
                site.server.kill()
                raise AssertionError(f"the server took {memory // MIB} MiB")
            await asyncio.sleep(0.01)

    task = asyncio.create_task(work())
    try:
        yield waits
    finally:
        over.set()
        await task


async def outcome_of(raw):
    """Reads frames without parsing their rows, until the first rows are complete."""
    while True:
        text = await raw.receive_text()
        assert text is not None, "the socket was closed"
        assert len(text) < _LONGEST_FRAME
        if text.startswith('{"request_id":1,"error"'):
            code = json.loads(text)["code"]
            assert code in _REFUSALS, text
            return code
        if text.endswith(('"state":"complete"}', '"state":"synced"}')):
            return "served"


async def fill(admin, rng):
    for start in range(0, costly.ROWS, 3000):
        rows = [costly.small_row(rng, id) for id in range(start, start + 3000)]
        await admin.put("many", *rows)
        await admin.put("shared", *rows)
    for id in range(16):
        await admin.put("bulky", costly.bulky_row(rng, id))
    await admin.put("members", *({"room": n, "user": "anybody"} for n in range(400)))
    await admin.put("calm", {"id": 1})


async def test_costly_reads_hold_up_nobody(embedded):
    site, rng = embedded, random.Random(SEED)
    await site.serve(costly.SCHEMA)
    admin, bystander = await site.admin(), await site.connect()
    await fill(admin, rng)
    drawn = [costly.costly_read(rng) for _ in range(scaled(8, 120))]
    outcomes, worst = Counter(), []
    for kind, options in [*costly.known_reads(), *drawn]:
        raw, outcome = await site.raw(), "ended"
        async with waits_of(site, bystander) as waits:
            raw.send(request(1, kind, **options))
            with suppress(TimeoutError):
                outcome = await asyncio.wait_for(outcome_of(raw), _SECONDS_A_READ)
            if kind == "subscribe" and outcome == "served":
                collection = "shared" if options["collection"] == "shared" else "many"
                ids = rng.sample(range(costly.ROWS), 200)
                await admin.put(collection, *(costly.small_row(rng, id) for id in ids))
                await asyncio.sleep(_SECONDS_A_READ / 8)
            raw.send(frame(b'{"request_id":1,"type":"end_subscription"}'))
            raw.vanish()
            await site.shows(views=0)
        outcomes[outcome] += 1
        worst.append((max(waits), f"{kind} ({outcome}) {json.dumps(options)[:1500]}"))
    figure("outcomes of costly reads", dict(outcomes))
    assert outcomes["served"] and outcomes.keys() & _REFUSALS
    seconds, read = max(worst)
    print("The longest wait was beside", read)
    within("slowest answer beside a costly read", seconds, 0.25)


_BY_USERS = """
[collections.notes]
[collections.files]
[groups.default.rules.notes]
template = "collection('notes').anyRead()"
[groups.default.rules.files]
template = "collection('files').anyRead()"
where = "exists('users', {id: userId()})"
"""


async def test_a_watch_with_includes_outlasts_a_command_beside_the_server(embedded):
    """The command breaks the feed of `users`, just as the includes of new rows need it."""
    await embedded.serve(_BY_USERS)
    admin, ann = await embedded.admin(), await embedded.connect(method="anonymous")
    file = {"collection": "files", "find": {"id": call("outer", "id")}}
    watch = await ann.watch("notes", include={"file": file})
    for change in ("--add", "--remove") * scaled(1, 5):
        command = asyncio.create_task(embedded.hz("user", "groups", ann.id, change, "staff"))
        while not command.done():
            with suppress(WireError):
                await admin.write("store", "notes", {})
            await asyncio.sleep(0.002)
        await command
    await watch.shows(await ann.ids("notes"), ordered=False)
