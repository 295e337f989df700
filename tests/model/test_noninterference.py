"""What is withheld makes no difference.

Two stores differ only in rows and fields that one user may not see. That user sends the same
requests to both, and must get the same answers, errors and live changes. The server is compared
with itself: the model only says what may be seen (`sight.py`) and what is exempt (`exemptions.py`).
The two stores take turns in one gateway.
"""

import asyncio
import contextlib
import copy
from dataclasses import replace
from typing import NamedTuple

from tests.model import draw_probes, frames
from tests.model.draw_data import USERS
from tests.model.replica import Replica
from tests.model.scene import IDS, VISITOR, Scene, draw_document
from tests.model.script import Script, secrets_in
from tests.model.seeds import drawn, run_seeds, unhurried
from tests.model.sight import COLLECTIONS, State, Viewer
from tests.model.syntax import rule_lines
from tests.model.values import VERSION, equal, key
from tests.model.writes import VERBS
from tests.support.wire import WireError

STEPS = 20
FIRST_WATCHES = 2


class Heard(NamedTuple):
    """What one request or watch got in one step."""

    data: list
    error: dict | None
    rows: list | None = None
    """What a watch holds afterwards."""


def draw_script(scene):
    rng, name = scene.rng, scene.rng.choice([*USERS, VISITOR])
    state = State(scene.world, {collection: {} for collection in IDS})
    for collection, ids in IDS.items():
        for id in rng.sample(ids, len(ids) - 4 * (collection == "docs")):
            state = state.after(collection, id, draw_document(rng, collection, id))
    links = secrets_in(rng.sample(list(state.world.tables["docs"].values()), 2))
    script = Script(rng, Viewer(name, scene.claims[name], links), state)
    while len(script.steps) < STEPS:
        if len(script.steps) < FIRST_WATCHES:
            script.add_request(draw_probes.any_watch(script))
        elif rng.random() < 0.25:
            rng.choice([script.add_hidden_change, script.add_shared_change])()
        elif not script.add_request(draw_probes.request(script)):
            scene.seen["left out"] += 1
    return script


async def load(gateway, state):
    """Gives the store these rows and no others. A row at the start has the version 0 or 1."""

    async def fill(collection):
        docs = list(state.world.tables[collection].values())
        await frames.fill(gateway, collection, docs)
        if rewritten := [doc for doc in docs if state.version(collection, doc["id"])]:
            await gateway.admin.put(collection, *rewritten)

    users = gateway.admin.put("users", *state.world.tables["users"].values())
    await asyncio.gather(users, *map(fill, COLLECTIONS))


def _error(frame):
    return frame and {name: value for name, value in frame.items() if name != "request_id"}


def _rows(watch):
    rows = watch.rows if watch.ordered else sorted(watch.rows, key=lambda row: key(row["id"]))
    return copy.deepcopy(rows) if "include" in watch.options else list(rows)


async def settle(client, watch):
    """Wait until the watch shows what a new one does, which reflects every acknowledged write."""
    fresh = await Replica.start(client, watch.options)
    await fresh.until()
    await fresh.end()
    await watch.until(lambda: not fresh.error and equal(_rows(watch), _rows(fresh)))


async def perform(scene, script, side):
    """For each step, what was `Heard`, by the number of the step that asked."""
    gateway = scene.gateway
    await load(gateway, script.start[side])
    client = await scene.connect(script.viewer.name)
    watches, transcript = {}, []
    for number, step in enumerate(script.steps):
        transcript.append(heard := {})
        if step.changes[side]:
            collection, id, doc = step.changes[side]
            await gateway.admin.put(
                collection, doc or {"id": id}, verb="store" if doc else "remove"
            )
        elif number in script.watches:
            watches[number] = await Replica.start(client, script.watches[number])
            await watches[number].until()
        elif step.request:
            data, error = await frames.ask(client, step.request)
            heard[number] = Heard(data, _error(error and error.frame))
        if step.changed:
            await asyncio.gather(*(settle(client, w) for w in watches.values() if not w.error))
        for asked, watch in watches.items():
            watch.catch_up()
            heard[asked] = Heard(watch.changes, _error(watch.error), _rows(watch))
            watch.changes = []
    await frames.disconnect(gateway)
    gateway.admin.frames.clear()  # Or a long run would keep every row that it ever loaded.
    return transcript


def without_versions(results):
    """Those of the results themselves. A returned document keeps its own."""
    if isinstance(results, list):
        return list(map(without_versions, results))
    return {name: value for name, value in results.items() if name != VERSION}


def compared(request, step, heard):
    """How the changes of several rows fall into a watch's frames is a matter of timing."""
    data, error, rows = heard
    if rows is None:
        return [without_versions(data) if step.versions_differ else data, error]
    if step.changed > 1 or (step.changed and error):
        return [error or rows]
    return [bool(data) if step.changed and "include" in request["options"] else data, error, rows]


def compare(script, transcripts, seen):
    for number, (step, *heard) in enumerate(zip(script.steps, *transcripts, strict=True)):
        for asked in heard[0]:
            one, other = pair = [each[asked] for each in heard]
            refused = any(h.error and h.error["code"] == "not_permitted" for h in pair)
            if refused and asked in step.refusable:
                seen["exempt refusal"] += asked == number
                continue
            request = script.steps[asked].request
            if not equal(*(compared(request, step, h) for h in pair)):
                changes = [s.request or s.changes for s in script.steps[: number + 1] if s.changed]
                lines = [f"request: {request}", f"one: {one}", f"other: {other}"]
                raise AssertionError("\n".join([f"step {number}", *lines, f"changes: {changes}"]))
            seen.update(answer_cases(request, one) if asked == number else live_cases(step, one))


def answer_cases(request, heard):
    kind, options = request["type"], request["options"]
    if heard.error:
        return [f"{kind} {heard.error['code']}"]
    if kind == "transaction":
        return ["transaction allowed"]
    if kind in VERBS:
        cases = [f"{kind} {result.get('code', 'allowed')}" for result in heard.data]
        return cases + ["returned" for result in heard.data if "doc" in result]
    return [f"{kind} with {option}" for option in options if heard.data]


def live_cases(step, heard):
    is_hidden = step.changes.count(None) == 1 and not heard.error
    return [f"live {change['type']}" for change in heard.data] + ["hidden change"] * is_hidden


@contextlib.contextmanager
def explained(script):
    try:
        yield
    except (AssertionError, WireError) as error:
        world = script.start[0].world
        error.add_note(f"by {script.viewer.caller(world)}")
        error.add_note(f"indexes: {world.indexes}, unique: {world.unique}")
        error.add_note(rule_lines(world.rules, world.named))
        for collection in COLLECTIONS:
            for id in IDS[collection]:
                one, other = (state.get(collection, id) for state in script.start)
                error.add_note(f"{collection}: {one}" + f"\n  or {other}" * (one != other))
        raise


async def play(gateway, rng, seen):
    scene = Scene(gateway, rng, seen)
    rules = draw_probes.rules(scene.draw)
    if drawn(rng, "unique", 0.15):
        scene.world = replace(scene.world, unique=["secret"])
    if scene.world.unique or draw_probes.BY_LINK in [rule["template"] for rule in rules.values()]:
        scene.indexes["docs"].append(["secret"])
    await scene.apply(rules, "transactions = true\n" * drawn(rng, "transaction"))
    script = draw_script(scene)
    with explained(script):
        transcripts = [await perform(scene, script, side) for side in (0, 1)]
        compare(script, transcripts, seen)


EXPECTED = [
    *(f"{verb} not_permitted" for verb in VERBS),
    *(f"{verb} allowed" for verb in VERBS if verb != "insert"),
    *(f"query with {option}" for option in ("find", "filter", "order", "include", "aggregate")),
    *(f"live {kind}" for kind in ("add", "change", "remove", "include")),
    *("query not_permitted", "subscribe not_permitted", "insert document_exists"),
    *("transaction allowed", "transaction not_permitted"),
    *("returned", "hidden change", "exempt refusal", "left out"),
]


@unhurried
async def test_what_is_withheld_makes_no_difference(serve, caplog):
    caplog.set_level("ERROR")  # A failure would be lost among the refusals.
    gateway = await serve("[collections.docs]")
    await run_seeds(play, gateway, {"sqlite": 80, "rethinkdb": 2}, EXPECTED)
