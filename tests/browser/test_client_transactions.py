"""`hz.transaction` in Chromium."""

FAILURE = "const failure = (e) => [e.code, e.write, e.document];"
OPTIMISTIC = """
    window.quick = Horizon({optimistic: true});
    await quick("notes").store([{id: "a", n: 10}, {id: "b", n: 0}]);
    window.watch = record(quick("notes").order("id").watch());
    window.history_ = () => watch.values.map((rows) => rows.map((row) => row.n));
    window.transfer = (more) => quick.transaction((tx) => {
      tx("notes").update({id: "a", n: Horizon.add(-3)});
      tx("notes").update({id: "b", n: Horizon.add(3)});
      more?.(tx);
    });
"""


async def test_the_results_are_those_of_each_write_alone(tab):
    results = await tab.run("""
        await notes.store([{id: "x"}, {id: "y"}]);
        const results = await hz.transaction((tx) => {
          tx("notes").insert({id: "a", at: new Date(5)}, {returning: true});
          tx("notes").store([]);
          tx("notes").upsert([{id: "b"}, {id: "c"}]);
          tx("notes").remove("x");
          tx("notes").removeAll(["y"]);
        });
        results[0].at = results[0].at.getTime();
        return [results[0], ...results.slice(1).map((each) => each.id ?? ids(each))];
    """)
    assert results == [{"id": "a", "at": 5}, [], ["b", "c"], "x", ["y"]]
    assert tab.sent_types().count("transaction") == 1
    assert await tab.run("return ids(await notes.order('id').fetch())") == ["a", "b", "c"]


async def test_one_error_names_the_write_and_nothing_is_stored(tab):
    assert await tab.run(f"""{FAILURE}
        await notes.store({{id: "taken"}});
        const taken = await hz.transaction((tx) => {{
          tx("notes").insert({{id: "a"}});
          tx("notes").insert([]);
          tx("notes").insert([{{id: "b"}}, {{id: "taken"}}]);
        }}).catch(failure);
        const refused = await hz.transaction((tx) => {{
          tx("notes").insert({{id: "a"}});
          tx("locked").insert({{}});
        }}).catch(failure);
        return [taken, refused.slice(0, 2), ids(await notes.fetch())];
    """) == [["document_exists", 2, 1], ["not_permitted", 1], ["taken"]]


async def test_what_a_build_may_get_wrong(tab):
    seen = await tab.run("""
        const outcome = (build) => hz.transaction(build).catch(({message}) => message);
        const thrown = (act) => { try { act(); } catch ({message}) { return message; } };
        let kept;
        return {
          empty: await outcome((tx) => { kept = tx("notes"); }),
          late: thrown(() => kept.insert({})),
          throws: await outcome((tx) => { tx("notes").insert({}); throw new Error("No."); }),
          rejects: await outcome(async (tx) => {
            tx("notes").insert({});
            await Promise.reject(new Error("Later."));
          }),
          reads: await Promise.all(["fetch", "watch", "find", "count"].map((name) =>
            outcome((tx) => { tx("notes").insert({}); tx("notes")[name](); }))),
          value: await outcome((tx) => tx("notes").insert({n: NaN})),
          array: thrown(() => hz.transaction([])),
          stored: await notes.fetch(),
        };
    """)
    assert seen == {
        "empty": [],
        "late": "The transaction has ended. Use tx only in its function.",
        "throws": "No.",
        "rejects": "Later.",
        "reads": ["A transaction only writes. Read with hz(…) instead of tx(…)."] * 4,
        "value": 'NaN cannot be sent, in the field "n"',
        "array": "transaction takes a function, as in (tx) => …",
        "stored": [],
    }
    assert "transaction" not in tab.sent_types()


async def test_an_async_build_can_rest_on_a_version(tab):
    assert await tab.run(f"""{FAILURE}
        await notes.store({{id: "seats", n: 2}});
        const buy = (meanwhile) => hz.transaction(async (tx) => {{
          tx("notes").insert({{ticket: true}});
          const seats = await notes.find("seats").fetch({{versions: true}});
          await meanwhile?.();
          tx("notes").replace({{...seats, n: seats.n - 1}});
        }});
        const lost = await buy(buy).catch(failure);
        return [lost, (await notes.find("seats").fetch()).n, await notes.count().fetch()];
    """) == [["version_conflict", 1, 0], 1, 2]


async def test_a_dropped_transaction_is_not_repeated(site, tab, other):
    await tab.run("await notes.store({id: 'a', n: 0})")
    site.relay.lose_answers()
    await tab.run("""
        window.outcome = record(hz.transaction((tx) => {
          tx("notes").update({id: "a", n: Horizon.add(1)});
          tx("notes").insert({});
        }));
    """)
    await other.expect("await notes.count().fetch()", 2)
    site.relay.cut()
    site.relay.mend()
    await tab.expect("outcome.error", {"code": "outcome_unknown", "retry": False})
    assert await tab.run("return (await notes.find('a').fetch()).n") == 1
    assert tab.sent_types().count("transaction") == 1


async def test_no_watch_shows_half_of_one(tab, other):
    await tab.run(OPTIMISTIC)
    await other.run("window.watch = record(notes.order('id').watch())")
    await tab.expect("history_()", [[10, 0]])
    await other.expect("watch.values.length", 1)
    assert await tab.run("window.done = transfer(); return history_()") == [[10, 0], [7, 3]]
    await tab.run("await done; await Promise.all([transfer(), transfer()])")
    await other.expect("watch.values.at(-1).map((row) => row.n)", [1, 9])
    for page in (tab, other):
        sums = await page.run("return watch.values.map(([a, b]) => a.n + b.n)")
        assert set(sums) == {10}


async def test_a_refused_guess_is_taken_back_whole(tab):
    await tab.run(OPTIMISTIC)
    await tab.expect("history_()", [[10, 0]])
    assert await tab.run("""
        const more = (tx) => { tx("notes").insert({n: 5}); tx("locked").insert({}); };
        return [await transfer(more).catch(({code}) => code), history_()];
    """) == ["not_permitted", [[10, 0], [7, 3, 5], [10, 0]]]


async def test_a_guess_shows_a_moved_time_and_gets_its_real_ids(tab):
    await tab.run(OPTIMISTIC)
    await tab.expect("history_()", [[10, 0]])
    guessed, stored = await tab.run("""
        const made = quick.transaction((tx) => {
          for (const n of [1, 2]) tx("notes").insert({n, at: Horizon.now(), due: Horizon.now(600)});
        });
        const guesses = watch.values.at(-1).filter(({at}) => at);
        await quick("notes").update({id: guesses[1].id, n: 3});
        const rows = await Promise.all((await made).map(({id}) => notes.find(id).fetch()));
        return [guesses, rows].map((each) => each.map(({n, at, due}) => [n, (due - at) / 1000]));
    """)
    assert (guessed, stored) == ([[1, 600], [2, 600]], [[1, 600], [3, 600]])
