"""The client under restarts and a failing network, in Chromium."""

import asyncio
import random
import re

from horizon_py.protocol.limits import Limits

WATCHES = """
    window.watches = {
      top: record(notes.order("n").limit(3).watch()),
      all: record(notes.watch()),
      one: record(notes.find(1).watch()),
      untouched: record(notes.find(4).watch()),
      count: record(notes.count().watch()),
    };
"""


async def go_offline(site, tab):
    site.relay.cut()
    await tab.run("await hz.onDisconnected()")


async def test_watches_go_on_after_the_server_restarts(site, tab, other):
    await tab.run("await notes.store([1, 2, 3, 4].map((id) => ({id, n: id})));" + WATCHES)
    await tab.expect("Object.values(watches).map((w) => w.values.length)", [1] * 5)
    await go_offline(site, tab)
    await site.restart()
    await other.run("""
        await notes.remove(1);
        await notes.store([{id: 2, n: 9}, {id: 5, n: 0}, {id: 6, n: 6}]);
    """)
    site.relay.mend()
    await tab.expect("watches.top.values.map(ids)", [[1, 2, 3], [5, 3, 4]])
    await tab.expect("ids(watches.all.values.at(-1)).sort()", [2, 3, 4, 5, 6])
    await tab.expect("watches.one.values", [{"id": 1, "n": 1}, None])
    await tab.expect("watches.count.values", [4, 5])

    # This time the server itself closes the socket.
    await tab.run("window.dropped = new Promise((resolve) => hz.onDisconnected(resolve))")
    await site.restart()
    await tab.run("await dropped; await hz.onReady(); await notes.store({id: 7, n: 1})")
    await tab.expect("watches.top.values.map(ids)", [[1, 2, 3], [5, 3, 4], [5, 7, 3]])
    await tab.expect("watches.untouched.values", [{"id": 4, "n": 4}])


async def test_raw_changes_across_outages_rebuild_the_rows(site, tab, other):
    await tab.run("""
        window.queries = [notes.order("n", "descending").limit(8), notes.order("n").pluck("id"),
                          notes.above({n: 5})];
        window.raws = queries.map((query) => record(query.watch({rawChanges: true})));
        window.replay = (changes) => {
          const rows = [];
          for (const {old_val, new_val, old_offset, new_offset} of changes) {
            if (old_val) {
              const at = old_offset ?? rows.findIndex((row) => row.id === old_val.id);
              if (JSON.stringify(rows[at]) !== JSON.stringify(old_val)) return "wrong old_val";
              rows.splice(at, 1);
            }
            if (new_val) rows.splice(new_offset ?? rows.length, 0, new_val);
          }
          return rows.map(({$hz_v$, ...row}) => row);
        };
        await notes.fetch();
    """)
    chance = random.Random(1)
    for round in range(8):
        if round % 3:
            await go_offline(site, tab)
        stored = [{"id": id, "n": chance.randrange(12)} for id in chance.sample(range(16), 7)]
        await other.run(
            "await notes.store(arg[0]); await notes.removeAll(arg[1]);",
            [stored, chance.sample(range(16), 3)],
        )
        site.relay.mend()
        top, everything, high = await tab.run("return hz.aggregate(queries).fetch()")
        await tab.expect("replay(raws[0].values)", top)
        await tab.expect("replay(raws[1].values)", everything)
        high.sort(key=lambda row: row["id"])
        await tab.expect("replay(raws[2].values).sort((a, b) => a.id - b.id)", high)
    await tab.expect("raws.map((r) => r.values.filter((c) => c.state).length)", [1, 1, 1])


async def test_offline_writes_are_sent_afterwards_in_order(site, tab):
    await tab.run("await notes.store({id: 1, log: []})")
    await go_offline(site, tab)
    await tab.run("""
        const change = {id: 1};
        window.writes = [...Array(20).keys()].map((n) =>
          notes.update(Object.assign(change, {log: Horizon.push(n)})));
    """)
    site.relay.mend()
    log = await tab.run("await Promise.all(writes); return (await notes.find(1).fetch()).log")
    assert log == list(range(20))


async def test_writes_wait_once_the_browser_says_it_is_offline(site, tab):
    await tab.run("await notes.fetch()")
    site.relay.lose_answers()
    await tab.run("dispatchEvent(new Event('offline')); window.write = notes.insert({id: 1})")
    await go_offline(site, tab)
    site.relay.mend()
    assert await tab.run("return (await write).id") == 1
    # With a socket that still works, the wait is one round trip.
    await tab.run("dispatchEvent(new Event('offline')); await notes.insert({id: 2})")
    assert site.relay.sockets_opened == 2


async def test_unanswered_write_is_reported_and_read_is_repeated(site, tab, other):
    await tab.run("await notes.store({id: 1, n: 0})")
    site.relay.lose_answers()
    await tab.run("window.write = record(notes.update({id: 1, n: Horizon.add(1)}))")
    await tab.run("window.read = record(notes.find(1).fetch())")
    await other.run("for await (const note of notes.find(1).watch()) if (note.n) break")
    await go_offline(site, tab)
    await tab.expect("write.error", {"code": "outcome_unknown", "retry": False})
    site.relay.mend()
    await tab.expect("[read.values, read.complete]", [[{"id": 1, "n": 1}], True])
    assert tab.sent_types().count("update") == 1


async def test_keepalive_notices_a_dead_connection(site, tab, other):
    await tab.run("window.watch = record(Horizon({keepalive: 0.5})('notes').watch())")
    await tab.expect("watch.values", [[]])
    site.relay.lose_answers()
    await other.run("await notes.store({id: 1})")
    await tab.expect("watch.values", [[], [{"id": 1}]])
    assert "keepalive" in tab.sent_types()


async def test_attempts_back_off(site, tab):
    site.relay.cut()
    delays = await tab.run("""
        const delays = [];
        const wait = setTimeout;
        await new Promise((resolve) => {
          window.setTimeout = (callback, delay) =>
            delays.push(delay) < 10 ? wait(callback) : resolve();
          hz.connect();
        });
        window.setTimeout = wait;
        return delays;
    """)
    longest = [0, 250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000, 10_000]
    assert all(most / 2 <= delay <= most for delay, most in zip(delays, longest, strict=True))


async def test_disconnect_ends_everything_until_the_next_request(site, tab):
    await tab.run("""
        window.statuses = record(hz.status());
        window.watch = record(notes.watch());
        await notes.fetch();
    """)
    await go_offline(site, tab)
    await tab.run("window.write = record(notes.store({id: 1})); hz.disconnect()")
    site.relay.mend()
    await tab.expect("[watch.complete, write.error?.code]", [True, "disconnected"])
    await tab.expect(
        "statuses.values.slice(0, 4).map((status) => status.type)",
        ["unconnected", "ready", "error", "disconnected"],
    )
    await asyncio.sleep(0.6)
    assert site.relay.sockets_opened == 1
    assert await tab.run("return notes.fetch()") == []


async def test_oversized_requests_fail_alone(site, tab):
    await site.restart(limits=Limits(max_message_size=10_000))
    await tab.run("window.watch = record(notes.watch())")
    await tab.expect("watch.values", [[]])
    await tab.run("window.read = record(notes.findAll({n: 'x'.repeat(20000)}).fetch())")
    await tab.expect("read.error", {"code": "message_too_large", "retry": False})
    message = await tab.run("return notes.store({a: 'é'.repeat(5000)}).catch((e) => e.message)")
    assert re.search(r"not sent: it has 100\d\d bytes, .* max_message_size is 10000", message)
    assert (site.relay.sockets_opened, tab.sent_types().count("store")) == (1, 0)
    await tab.run("await notes.store({id: 1})")
    await tab.expect("watch.values", [[], [{"id": 1}]])


async def test_reads_retry_by_themselves_and_writes_do_not(site, tab):
    """The answers to the first request of each type are replaced with a passing failure."""
    assert await tab.run("""
        const refused = new Set();
        class Flaky extends WebSocket {
          send(text) {
            const {request_id, type} = JSON.parse(text);
            if (!["query", "subscribe", "insert"].includes(type) || refused.has(type)) {
              return super.send(text);
            }
            refused.add(type);
            const frame = {request_id, error: "Down.", code: "unavailable", retry: true};
            setTimeout(() => this.onmessage({data: JSON.stringify(frame)}));
          }
        }
        const flaky = Horizon({WebSocketCtor: Flaky})("notes");
        const {code, retry} = await flaky.insert({id: 1}).catch((error) => error);
        return [code, retry, await flaky.fetch(), await flaky.watch(), refused.size];
    """) == ["unavailable", True, [], [], 3]


async def test_a_fetch_over_a_slow_link_is_not_taken_for_silence(site, tab):
    """400 rows of 8 KB at 30 KB a second, with the link and the keepalive 20 times as quick."""
    await site.gateway.admin.put("notes", *({"id": n, "text": "x" * 8000} for n in range(400)))
    site.relay.bytes_a_second = 20 * 30_000
    opened = site.relay.sockets_opened
    await tab.run("window.fetched = record(Horizon({keepalive: 1})('notes').fetch())")
    await tab.expect("[fetched.values[0]?.length, fetched.error]", [400, None])
    assert site.relay.sockets_opened == opened + 1


async def test_one_row_that_takes_longer_than_the_keepalive_arrives_in_the_end(site, tab):
    await site.gateway.admin.put("notes", {"id": 1, "text": "x" * 1_000_000})
    site.relay.bytes_a_second = 1_000_000
    await tab.run("window.fetched = record(Horizon({keepalive: 0.25})('notes').fetch())")
    await tab.expect("fetched.values[0]?.[0].text.length", 1_000_000)
