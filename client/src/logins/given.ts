// A login that is kept in a storage of the app's own, which may be asynchronous.
//
// It is read once, and the copy in memory decides from then on. Changes are written in order.

import { failure } from "../errors";
import type { LoginStorage } from "../types/client";
import type { Untyped } from "../types/schema";
import { LOGIN, LOGOUTS, type LoginStore, memoryStore, parseEntry } from "./storage";

/** Clients of one server that are given the same storage share their login, as tabs do. */
const stores = new WeakMap<LoginStorage, Map<string, LoginStore>>();

function makeStore(storage: LoginStorage, base: string): LoginStore {
  const memory = memoryStore();
  const listeners = new Set<() => void>();
  let isRead = false;
  let reading: Promise<void> | undefined;
  let writing: Promise<unknown> | undefined;

  function take([login, logouts]: Untyped[]): void {
    if (isRead) return;
    isRead = true;
    memory.set(parseEntry(login) ?? {});
    memory.logouts(() => [parseEntry(logouts) ?? []].flat());
  }

  async function read(): Promise<void> {
    try {
      const texts = [LOGIN, LOGOUTS].map((entry) => storage.getItem(entry + base));
      take(texts.some((text: Untyped) => text?.then) ? await Promise.all(texts) : texts);
    } catch (cause) {
      // Going on without it would make a new guest, and store that over the login.
      const message = `The stored login cannot be read: ${cause}`;
      throw Object.assign(failure("no_token", message, true), { cause });
    }
  }

  function write(entry: string, value: object): void {
    const isEmpty = !Object.keys(value).length;
    writing = Promise.resolve(writing)
      .then(() =>
        isEmpty
          ? storage.removeItem(entry + base)
          : storage.setItem(entry + base, JSON.stringify(value)),
      )
      .catch((cause) => console.error(`Horizon: the login cannot be stored: ${cause}`));
  }

  return {
    get: memory.get,
    load() {
      if (!isRead && !reading) {
        reading = read();
        // The next attempt to connect reads again.
        reading.catch(() => {
          reading = undefined;
        });
      }
      return isRead ? undefined : reading;
    },
    set(login) {
      isRead = true;
      memory.set(login);
      write(LOGIN, login);
      for (const changed of listeners) queueMicrotask(changed);
    },
    listen(changed) {
      listeners.add(changed);
      return () => listeners.delete(changed);
    },
    logouts(update) {
      if (update) write(LOGOUTS, memory.logouts(update));
      return memory.logouts();
    },
  };
}

export function givenStore(storage: LoginStorage, base: string): LoginStore {
  if (![storage.getItem, storage.setItem, storage.removeItem].every(Boolean)) {
    throw new Error("storage needs the methods getItem, setItem and removeItem");
  }
  const byServer = stores.get(storage) ?? new Map<string, LoginStore>();
  const store = byServer.get(base) ?? makeStore(storage, base);
  stores.set(storage, byServer.set(base, store));
  return store;
}
