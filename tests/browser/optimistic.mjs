// Random writes through an optimistic client, over a socket that delays, reorders and drops.
// Usage: node optimistic.mjs HOST FIRST_SEED ROUNDS STORE. It fails with the seed of a broken property.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import Horizon from "horizon-py";
import WebSocket from "ws";

const { add, push, pull, unset, oneOf, contains, missing, ilike, gt, ne, or, not, outer } = Horizon;
const [host, firstSeed, rounds, store] = process.argv.slice(2);

function dice(seed) {
  let state = seed * 2654435761 + 1;
  const below = (n) => {
    state = (state * 48271) % 2147483647;
    return state % n;
  };
  state %= 2147483647;
  return { below, pick: (...options) => options[below(options.length)] };
}

/** A watch's changes as the server cuts a long step: a frame for each, and `more` until the last. */
function cut(text) {
  const frame = JSON.parse(text);
  if (frame.state || !frame.data?.[0]?.type) return [text];
  return frame.data.map((change, at, all) =>
    JSON.stringify({ ...frame, data: [change], more: at < all.length - 1 || frame.more }),
  );
}

/** Each request's frames keep their order. Those of different requests overtake each other. */
function unruly({ below }, sockets) {
  return class extends WebSocket {
    queues = new Map();
    constructor(...values) {
      super(...values);
      sockets.push(this);
    }
    set onmessage(handler) {
      this.on("message", (bytes) => {
        for (const data of cut(`${bytes}`)) {
          const id = JSON.parse(data).request_id;
          const due = Promise.all([this.queues.get(id), sleep(below(25))]);
          this.queues.set(id, due.then(() => handler({ data })));
        }
      });
    }
  };
}

async function until(check) {
  for (const deadline = Date.now() + 30000; ; await sleep(50)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

function watchAll(queries) {
  return queries.map((query) => {
    const watch = { query, history: [] };
    query.watch().subscribe((value) => {
      watch.value = value;
      watch.history.push(value);
    });
    return watch;
  });
}

const byId = (a, b) => (a.id < b.id ? -1 : 1);
const isOrdered = (query) => query.key().includes('"order"');
const tidy = (query, value) =>
  Array.isArray(value) && !isOrdered(query) ? value.toSorted(byId) : value;

const settled = (watches) =>
  until(async () => {
    for (const { query, value } of watches) {
      assert.deepEqual(tidy(query, value), tidy(query, await query.fetch()), query.key());
    }
  });

function queriesOf(tasks, room) {
  const all = tasks.findAll({ room });
  return [
    all,
    all.order("n"),
    all.order("n", "descending").above({ n: 2 }, "open").below({ n: 8 }),
    all.order("text", "descending", { missing: "first", ignoreCase: true }),
    all.order("n").after({ n: 3, id: `${room}-2` }),
    all.filter({ n: oneOf([1, 2, 3, 4]), tags: not(contains("a")) }),
    all.filter(or({ text: ilike("%b_") }, { text: missing(), n: gt(4) })).order("n"),
    all.filter({ text: ne("abc") }).filter({ "deep.x": 1 }),
    tasks.find(`${room}-1`),
  ];
}

function randomWrite({ below, pick }, tasks, room, mayBeRefused) {
  const id = `${room}-${below(6)}`;
  // The rules refuse a negative n, and hide a row whose n is 9.
  const n = () => (mayBeRefused ? below(11) - 1 : below(8));
  const text = () => pick("abc", "ABD", "b", "é", "\u{1F600}", "\uFFFD", null);
  const whole = () => ({ room, n: n(), text: text(), tags: [pick("a", "b")], deep: { x: below(2) } });
  const patch = () =>
    pick(
      { n: n() },
      { n: mayBeRefused ? add(1) : n() },
      { text: pick(text(), unset()) },
      { tags: pick(push, pull)(pick("a", "b")) },
      { deep: { y: add(2) } },
    );
  return pick(
    // Its n is not the one at which `after` cuts by id.
    () => tasks.insert({ ...whole(), n: pick(1, 4, 7, mayBeRefused ? -1 : 2), mark: below(1e9) }),
    () => tasks.insert({ id, ...whole() }),
    () => tasks.store({ id, ...whole() }),
    () => tasks.upsert({ id, ...whole(), ...patch() }),
    () => tasks.update({ id, ...patch() }),
    () => tasks.update([id, `${room}-${below(6)}`].map((each) => ({ id: each, ...patch() }))),
    () => tasks.remove(id),
  )().catch((error) => error);
}

/** Alone and unrefused, what shows at once is what the server ends with, and it never wavers. */
async function guessesAreRight(chance, tasks, room) {
  const watches = watchAll(queriesOf(tasks, room));
  await settled(watches);
  for (let step = 0; step < 12; step++) {
    const written = randomWrite(chance, tasks, room, false);
    const starts = watches.map(({ history }) => history.length - 1);
    await written;
    await settled(watches);
    // Until the server has given its id, a row cannot be placed among its ties.
    const content = (rows) => rows.map(({ id, ...row }) => inspect(row, { sorted: true })).sort();
    watches.forEach(({ query, history, value }, at) => {
      for (const shown of history.slice(starts[at])) {
        const hasStandIn = [shown].flat().some((row) => row?.id.startsWith("pending-"));
        const view = hasStandIn ? content : (rows) => tidy(query, rows);
        assert.deepEqual(view(shown), view(value), query.key());
      }
    });
  }
}

/** Additions count once, whichever of answer and change comes first. */
async function countsNeverGoBack(chance, tasks, room) {
  const id = `${room}-count`;
  await tasks.store({ id, room: id, n: 0, total: 0 });
  const [watch] = watchAll([tasks.find(id)]);
  await settled([watch]);
  const writes = [];
  for (let total = 1; total <= 15; total++) {
    writes.push(tasks.update({ id, total: add(1) }));
    await sleep(chance.below(15));
  }
  await Promise.all(writes);
  await settled([watch]);
  assert.deepEqual(
    watch.history.map((row) => row.total).filter((total, at, all) => total !== all[at - 1]),
    [...Array(16).keys()],
  );
}

/** Whoever makes a transfer, and whether or not it is refused, no emission shows half of it. */
async function transfersShowWhole({ below, pick }, hz, other, name, room) {
  const accounts = [0, 1, 2].map((at) => `${room}-${at}`);
  await hz(name).store(accounts.map((id) => ({ id, room, n: 0, total: 10 })));
  const watches = watchAll([hz(name).findAll({ room }), hz(name).findAll({ room }).order("n")]);
  await settled(watches);
  const transfers = [];
  for (let step = 0; step < 20; step++) {
    // A guess at a row without a version hides what others do to it meanwhile.
    const [amount, mine] = [1 + below(5), name === "masked" || below(3)];
    const transfer = (mine ? hz : other).transaction((tx) => {
      tx(name).update({ id: pick(...accounts), total: add(-amount) });
      tx(name).update({ id: pick(...accounts), total: add(amount), n: below(6) - 1 });
    });
    transfers.push(transfer.catch(({ code }) => assert.equal(code, "not_permitted")));
    await sleep(below(20));
  }
  await Promise.all(transfers);
  await settled(watches);
  // RethinkDB applies a transaction a document at a time, and its feeds show that.
  const shown = watches.flatMap(({ history }) => (store === "sqlite" ? history : history.slice(-1)));
  for (const rows of shown) {
    assert.equal(rows.reduce((sum, { total }) => sum + total, 0), 30, inspect(rows));
  }
}

async function watchesConverge(chance, tasks, others, room, sockets) {
  const all = tasks.findAll({ room });
  const peers = tasks.findAll({ room: outer("room"), n: outer("n") });
  const watches = watchAll([
    ...queriesOf(tasks, room),
    all.order("n").limit(3),
    all.order("n").include({ peers: peers.order("id"), count: peers.count() }),
    all.pluck("n"),
    all.count(),
  ]);
  const writes = [];
  for (let step = 0; step < 50; step++) {
    writes.push(randomWrite(chance, chance.below(4) ? tasks : others, room, true));
    if (!chance.below(25)) sockets.at(-1).terminate();
    if (!chance.below(20)) watches.push(...watchAll([all.order("n", "descending").limit(4)]));
    await sleep(chance.below(20));
  }
  await Promise.all(writes);
  await settled(watches);
  for (const rows of watches.flatMap(({ history }) => history).filter(Array.isArray)) {
    for (const field of ["id", "mark"]) {
      const values = rows.map((row) => row[field]).filter((value) => value !== undefined);
      assert.deepEqual(values, [...new Set(values)], `a doubled ${field}`);
    }
  }
}

async function round(seed) {
  const chance = dice(seed);
  const sockets = [];
  const hz = Horizon({ host, optimistic: true, WebSocketCtor: unruly(dice(seed + 1), sockets) });
  const other = Horizon({ host, WebSocketCtor: WebSocket });
  // The rule of `masked` hides a field, and so its rows come without versions.
  const name = seed % 3 ? "tasks" : "masked";
  try {
    await guessesAreRight(chance, hz(name), `a${seed}`);
    await countsNeverGoBack(chance, hz(name), `b${seed}`);
    await transfersShowWhole(chance, hz, other, name, `t${seed}`);
    await watchesConverge(chance, hz(name), other(name), `c${seed}`, sockets);
  } catch (error) {
    console.error(`Seed ${seed}:`, error);
    process.exit(1);
  }
  hz.disconnect();
  other.disconnect();
}

await Promise.all(Array.from({ length: +rounds }, (_, at) => round(+firstSeed + at)));
console.log(`${rounds} rounds`);
