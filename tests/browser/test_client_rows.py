"""Rows that an app takes from one request and gives to the next: copies, cursors and versions."""

import pytest

WITH_INCLUDES = """
    const {outer} = Horizon;
    await notes.store([{id: "a", n: 1, parent: "b"}, {id: "b", n: 1}]);
    const twins = notes.findAll({n: outer("n")});
    const query = notes.find("a").include({
      twins, count: twins.count(), up: notes.find(outer("parent")), none: notes.find("z"),
    });
"""


@pytest.mark.parametrize(
    "read",
    [
        "{...await query.fetch()}",
        "structuredClone(await query.watch())",
        "(await query.watch({rawChanges: true})).new_val",
    ],
)
async def test_a_row_is_written_back_without_what_was_included(tab, read):
    stored = await tab.run(f"""{WITH_INCLUDES}
        const stored = [];
        for (const verb of ["replace", "store", "update", "upsert"]) {{
          await notes[verb]({{...{read}, verb}});
          stored.push(await notes.find("a").fetch());
        }}
        return stored;
    """)
    verbs = ["replace", "store", "update", "upsert"]
    assert stored == [{"id": "a", "n": 1, "parent": "b", "verb": verb} for verb in verbs]


async def test_what_the_app_itself_puts_under_an_included_name_is_written(tab):
    assert await tab.run(f"""{WITH_INCLUDES}
        const row = await query.fetch();
        await notes.update({{id: "a", count: row.count}});
        await notes.update({{...row, twins: ["b"]}});
        return notes.find("a").fetch();
    """) == {"id": "a", "n": 1, "parent": "b", "count": 2, "twins": ["b"]}


async def test_an_included_value_that_the_app_has_stored_stays(tab):
    assert await tab.run(f"""{WITH_INCLUDES}
        await notes.update({{id: "a", count: (await query.fetch()).count}});
        const counted = notes.find("a").pluck("id").include({{all: notes.count()}});
        await notes.update(await counted.fetch());
        const stored = await notes.find("a").fetch();
        await query.fetch();
        await notes.replace({{...stored, n: 2}});
        return notes.find("a").fetch();
    """) == {"id": "a", "n": 2, "parent": "b", "count": 2, "all": 2}


async def test_a_stored_field_that_an_include_hides_is_never_lost(tab):
    code, message, updated, replaced = await tab.run("""
        await notes.store([{id: "a", parent: "b"}, {id: "b"}]);
        const query = notes.find("a").include({parent: notes.find(Horizon.outer("parent"))});
        const row = await query.fetch();
        let error;
        try { notes.replace({...row, n: 1}); } catch (thrown) { error = thrown; }
        await notes.update({...row, n: 2});
        const updated = await notes.find("a").fetch();
        await notes.replace({...row, parent: row.parent.id});
        return [error.code, error.message, updated, await notes.find("a").fetch()];
    """)
    assert code == "bad_document" and 'would lose the stored "parent"' in message
    assert (updated, replaced) == ({"id": "a", "parent": "b", "n": 2}, {"id": "a", "parent": "b"})


@pytest.mark.parametrize(("direction", "skew"), [("ascending", -60), ("descending", 60)])
async def test_the_page_after_an_optimistic_row_does_not_hold_it(tab, direction, skew):
    """The client's clock is wrong in the direction that puts the real rows behind the guesses."""
    pages = await tab.run(
        """
        const [direction, skew] = arg, real = Date.now;
        await notes.store({id: "far", at: new Date(real() - skew * 1e6)});
        Date.now = () => real() + skew * 1000;
        const list = Horizon({optimistic: true})("notes"), ordered = list.order("at", direction);
        const shown = record(ordered.limit(2).watch());
        while (!shown.values.length) await sleep(5);
        list.insert([{at: Horizon.now(), n: 1}, {at: Horizon.now(), n: 2}]);
        const guessed = shown.values.at(-1);
        shown.subscription.unsubscribe();
        const pages = guessed.map((row) => ordered.after({...row}));
        const [fetched, watched] = await Promise.all(
          ["fetch", "watch"].map((how) => Promise.all(pages.map((page) => page[how]()))));
        const all = await ordered.fetch();
        const expected = guessed.map(({n}) => all.slice(all.findIndex((row) => row.n === n) + 1));
        return [fetched, watched, expected].map((each) => each.map(ids));
        """,
        [direction, skew],
    )
    assert pages[0] == pages[1] == pages[2]
    assert sorted(map(len, pages[0])) == [1, 2]


async def test_no_conditions_hold_for_every_row_also_in_a_guess(tab):
    assert (
        await tab.run("""
        const {and, or} = Horizon, list = Horizon({optimistic: true})("notes");
        const queries = [and(...[]), or(...[]), {n: and(...[])}].map((all) => list.filter(all));
        const watches = queries.map((query) => record(query.watch()));
        while (!watches.every(({values, error}) => values.length || error)) await sleep(5);
        const written = list.store({id: 1, n: 1});
        const guessed = watches.map(({values}) => ids(values.at(-1)));
        await written;
        return [guessed, await Promise.all(queries.map((query) => query.fetch().then(ids)))];
    """)
        == [[[1], [], [1]]] * 2
    )


async def test_versions_stay_in_the_rows_and_make_a_write_conditional(tab):
    seen = await tab.run("""
        const list = Horizon({optimistic: true})("notes"), v = "$hz_v$";
        await list.store([{id: "a", n: 1}, {id: "b", n: 2}]);
        await list.update({id: "b", n: 3});
        const query = list.find("a").include({other: list.find("b"), all: list.order("n")});
        const watch = record(query.watch({versions: true}));
        const row = await query.fetch({versions: true});
        while (!watch.values.length) await sleep(5);
        await list.replace({...row, n: 0});
        const stale = await list.replace({...row, n: 9}).catch(({code}) => code);
        while (watch.values.at(-1).all[0].n || watch.values.at(-1).n) await sleep(5);
        const versions = (row) => [row[v], row.other[v], row.all.map((each) => each[v])];
        return {
          fetched: versions(row),
          watched: [watch.values[0], watch.values.at(-1)].map(versions),
          guessed: watch.values.some((row) => row.n !== 1 - row[v]),
          stale,
          plain: JSON.stringify([await query.fetch(), await query.watch()]).includes(v),
        };
    """)
    assert seen == {
        "fetched": [0, 1, [0, 1]],
        "watched": [[0, 1, [0, 1]], [1, 1, [1, 1]]],
        "guessed": False,
        "stale": "version_conflict",
        "plain": False,
    }
