// An app without localStorage, as under React Native. Each `launch` is a new start of it.
// Usage: node storage.mjs HOST

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import Horizon from "horizon-py";
import WebSocketCtor from "ws";

// React Native has a `window`, with no address and no storage.
globalThis.window = globalThis;
const host = process.argv[2];
const disk = new Map();
const clients = [];
let pending = 0;
let failures = 0;

function slowStorage() {
  const later = (act, ms) => async (...values) => {
    pending++;
    await sleep(ms());
    pending--;
    return act(...values);
  };
  const read = (key) => {
    if (failures-- > 0) throw new Error("the device is locked");
    return disk.get(key) ?? null;
  };
  // A write that is started later would finish sooner.
  const falling = () => Math.max(1, 40 - 20 * pending);
  return {
    getItem: later(read, () => 30),
    setItem: later((key, text) => disk.set(key, text), falling),
    removeItem: later((key) => disk.delete(key), falling),
  };
}

function client(options) {
  clients.push(Horizon({ host, WebSocketCtor, authType: "anonymous", ...options }));
  return clients.at(-1);
}

async function quit() {
  for (const hz of clients.splice(0)) hz.disconnect();
  do await sleep(5);
  while (pending);
}

async function launch(options) {
  await quit();
  return client({ storage: slowStorage(), ...options });
}

const idOf = async (hz) => (await hz.me().fetch())?.id;

const guest = await idOf(await launch());
assert.ok(guest);

// What is asked before the storage has answered is done as the stored user.
let hz = await launch();
await hz("diary").insert({ id: 1, owner: guest });
assert.equal(hz.hasAuthToken(), true);
hz = await launch();
assert.equal((await hz.signup("ada", "a long password")).id, guest);

// A storage that fails makes no new guest.
await quit();
failures = 4;
hz = await launch();
const errors = [];
hz.connect(({ message }) => errors.push(message));
assert.equal(await idOf(hz), guest);
assert.match(errors[0], /stored login cannot be read: .*device is locked/);

// A synchronous storage is read at once.
await quit();
const plain = { getItem: (key) => disk.get(key), setItem: (...all) => disk.set(...all) };
assert.throws(() => client({ storage: plain }), /getItem, setItem and removeItem/);
plain.removeItem = (key) => disk.delete(key);
assert.equal(client({ storage: plain }).hasAuthToken(), true);

// A logout at launch ends the stored login, also for a copy of its token.
const { token } = JSON.parse([...disk.values()][0]);
await (await launch()).logout();
await quit();
assert.deepEqual([...disk], []);
await assert.rejects(client({ authType: { token } })("notes").fetch());

// Two clients with one storage are one user, and a given token is kept there too.
const storage = slowStorage();
const [one, two] = [client({ storage }), client({ storage })];
const account = await one.login("ada", "a long password");
assert.equal(await idOf(two), guest);
await quit();
disk.clear();
assert.equal(await idOf(await launch({ authType: { token: account.token } })), guest);
assert.equal(await idOf(await launch()), guest);

await quit();
console.log("done");
