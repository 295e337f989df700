"""`Horizon({optimistic: true})`: by example in Chromium, and by property under Node."""

import os
from pathlib import Path

from tests.browser.node import node
from tests.browser.tab import needs_node_modules

SCHEMA = "transactions = true\n" + "".join(
    f"""
    [collections.{name}]
    indexes = ["room", "room_n", "room_n_id"]
    [groups.default.rules.read_{name}]
    template = "collection('{name}').anyRead()"
    where = "{{n: ne(9)}}"
    aggregate = true
    {more}
    [groups.default.rules.write_{name}]
    template = "collection('{name}').anyWrite()"
    check = "{{n: gte(0)}}"
    """
    for name, more in [("tasks", ""), ("masked", 'hide = ["secret"]')]
)


@needs_node_modules
async def test_watches_end_equal_to_a_fetch_and_never_waver(serve, request):
    """HZ_SEED and HZ_ROUNDS choose other and more cases."""
    gateway = await serve(SCHEMA)
    seed, rounds = os.environ.get("HZ_SEED", "1"), os.environ.get("HZ_ROUNDS", "3")
    script = Path(__file__).with_name("optimistic.mjs")
    host = gateway.url.removeprefix("http://")
    store = request.node.callspec.params["store"]
    assert await node(script, host, seed, rounds, store) == f"{rounds} rounds\n"


async def test_writes_show_at_once_and_stand_in_ids_are_replaced(site, tab):
    await tab.run("""
        window.quick = Horizon({optimistic: true});
        window.list = quick("notes");
        await list.store([{id: "a", n: 1, state: "open"}, {id: "c", n: 3, state: "open"}]);
        const more = {same: list.findAll({n: Horizon.outer("n")}).count()};
        window.watches = ["open", "done"].map((state) =>
          record(list.filter({state}).order("n").include(more).watch()));
        window.count = record(list.count().watch());
        window.shown = () => watches.map(({values}) => values.at(-1)?.map((r) => [r.n, r.same]));
    """)
    await tab.expect("[shown(), count.values]", [[[[1, 1], [3, 1]], []], [2]])
    site.relay.cut()
    assert await tab.run("""
        await quick.onDisconnected();
        const first = list.insert({n: 2, state: "open"});
        const [, made, untouched] = watches[0].values.at(-1);
        window.writes = Promise.all([
          first,
          list.update({id: made.id, n: 4}),
          list.update({id: "a", state: "done", parent: made.id}),
        ]);
        return [shown(), count.values, untouched === watches[0].values[0][1]];
    """) == [[[[3, 1], [4, 0]], [[1, 1]]], [2], True]

    site.relay.mend()
    made, changed, _ = await tab.run("return writes")
    assert made["id"] == changed["id"]
    await tab.expect("[shown(), count.values]", [[[[3, 1], [4, 1]], [[1, 1]]], [2, 3]])
    assert await tab.run("return (await list.find('a').fetch()).parent") == made["id"]

    assert await tab.run("""
        const refused = list.insert({n: 0, state: "done", $hz_reserved$: 1});
        const [made] = watches[1].values.at(-1);
        const follower = list.update({id: "c", n: 9, parent: made.id});
        const guessed = shown();
        const codes = await Promise.all([refused, follower].map((w) => w.catch((e) => e.code)));
        return [guessed, codes, shown()];
    """) == [
        [[[4, 1], [9, 1]], [[0, 0], [1, 1]]],
        ["bad_document", "document_missing"],
        [[[3, 1], [4, 1]], [[1, 1]]],
    ]
