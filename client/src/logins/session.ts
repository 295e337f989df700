// Who this client is. The store decides, and the connection follows it.
//
// `held` is the login that the connection goes by. Whenever the store holds another, because of a
// call here or in another tab, `follow` takes that one and reconnects. A login that the server
// refuses is replaced with `ended`, never with a new user, until the app says what comes next.

import { type Connection, DEAD_LOGIN, makeConnection } from "../connection/connection";
import type { Frame } from "../connection/link";
import { failure } from "../errors";
import { makeVariable } from "../result";
import type { LoginDetails, LoginStorage, Options } from "../types/client";
import type { HorizonError } from "../types/results";
import { sameJson } from "../values";
import { givenStore } from "./given";
import { askForToken, keepFresh } from "./outside";
import { browserStorage, type Login, memoryStore, pinnedStore, sharedStore } from "./storage";
import { claimsOf, isGuest, isUnexpired, takeTokenFromAddress } from "./tokens";
import { makeTurns, SETTLING, sleep } from "./turns";

export type Session = ReturnType<typeof makeSession>;

const loginEnded = () => failure("login_ended", "The login has ended. Log in again, or log out.");

const isSame = (a: Login, b: Login) =>
  a.key || b.key ? a.key === b.key : a.token === b.token && a.ended === b.ended;

/** `seed` puts a token from the options or the address into the store, once that is read. */
function openStore(
  base: string,
  path: string,
  authType: Options["authType"],
  storage?: LoginStorage,
) {
  const { token, storeLocally = true } = typeof authType === "object" ? authType : {};
  const lasting = () =>
    storage && storage !== browserStorage() ? givenStore(storage, base) : sharedStore(base, path);
  const kept = storeLocally && typeof token !== "function" ? lasting() : memoryStore();
  const own = typeof token === "string" && token;
  const store = own ? pinnedStore(kept) : kept;
  const linked = takeTokenFromAddress();

  function seed(): void {
    const stored = kept.get();
    if (own) store.set(stored.token === own ? stored : { token: own, from: "app" });
    // Anybody can send a link with a token, so one that is refused must not cost the stored login.
    else if (linked && !token) store.set({ token: linked, from: "address", fallback: stored });
  }
  return { store, seed };
}

/** What takes the place of a login that the server has refused. */
function successor({ token, from, fallback }: Login, code: string): Login {
  if (fallback) return fallback;
  if (from !== "stock") return { ended: true };
  if (code === "bad_token") return { passedOver: true };
  // Its app may know nothing of ended logins, and a guest has no way back in.
  return claimsOf(token)?.provider && !isGuest(token) ? { ended: true } : {};
}

export function makeSession(
  { base, path }: { base: string; path: string },
  { authType = "unauthenticated", storage, ...options }: Options,
) {
  const { store, seed } = openStore(base, path, authType, storage);
  let isLoaded = !store.load?.();
  if (isLoaded) seed();
  const turns = makeTurns(store.name);
  const method = typeof authType === "string" ? authType : "token";
  const given = typeof authType === "object" ? authType.token : undefined;
  const source = typeof given === "function" ? given : undefined;
  let held = store.get();
  /** Changes with the login, but not when its token is renewed. */
  const login = makeVariable(held);
  const ended = makeVariable(Boolean(held.ended));
  const details = makeVariable<LoginDetails | null>(null);
  let stopListening: (() => void) | undefined;
  // While a new guest is being made: what ends the turn, and whether tabs are racing without one.
  let endTurn: (() => void) | undefined;
  let racing = false;
  // The last token from `source`, and whether the one before it had expired too.
  let outside: string | undefined;
  let askedAgain = false;
  // Servers that know no lasting logins refuse a handshake that asks for one.
  let plain = false;

  function isSameUser(before: Login, next: Login): boolean {
    // Writes that wait for a first guest are content with whoever comes.
    if (!before.token) return method === "anonymous" && !before.ended && !next.ended;
    const id = claimsOf(before.token)?.id;
    return id !== undefined && sameJson(id, claimsOf(next.token)?.id);
  }

  function announce(): void {
    details.set(null);
    ended.set(Boolean(held.ended));
    login.set(held);
  }

  function follow(keepWrites = false): void {
    const before = held;
    held = store.get();
    if (isSame(before, held)) return;
    connection.reconnect(keepWrites || isSameUser(before, held));
    announce();
  }

  /** Waits for an asynchronous storage. What was asked meanwhile was meant for its login. */
  async function load(): Promise<void> {
    await store.load?.();
    if (isLoaded) return;
    isLoaded = true;
    seed();
    follow(!store.get().ended);
  }

  function start(): void {
    stopListening ??= store.listen(() => racing || follow());
    follow();
  }

  async function hello(signal: AbortSignal): Promise<object> {
    if (!isLoaded) await load();
    if (signal.aborted) return {};
    follow();
    if (!held.token && !held.ended && method === "anonymous") {
      // The turn lasts until the new guest is stored, so that tabs opened together make one.
      endTurn = await turns.take();
      signal.addEventListener("abort", endTurn);
      if (signal.aborted) endTurn();
      else follow();
    }
    const renew = plain ? undefined : (held.key ?? held.from !== "app");
    if (held.token) return { method: "token", token: held.token, renew };
    if (method !== "token") return { method: held.ended ? "unauthenticated" : method, renew };
    const token = source && (await askForToken(source));
    outside = token;
    if (token) return { method, token, renew: plain ? undefined : false };
    const message = "Attempting to authenticate with a token, but no token is present";
    throw held.ended ? loginEnded() : failure("no_token", message);
  }

  async function greeted(frame: Frame, signal: AbortSignal): Promise<void> {
    const { id = null, token, key = held.key } = frame;
    plain = askedAgain = false;
    follow();
    if (!signal.aborted) details.set(frame.login ?? null);
    if (signal.aborted || id === null || !token) return;
    if (source && !held.token) {
      return keepFresh(source, connection, { ...frame, token: outside }, signal);
    }
    const next: Login = { token, key, from: held.from === "app" ? "app" : undefined };
    store.set(next);
    if (held.token || !turns.unguarded) {
      held = next;
      return endTurn?.();
    }
    // Another tab may be storing a guest too. The last to do so wins, before either has written.
    racing = true;
    await sleep(SETTLING);
    racing = false;
    if (!signal.aborted) connection.reconnect(true);
  }

  function renewed({ token }: Frame): void {
    if (!token || !held.key || store.get().key !== held.key) return;
    held = { ...held, token };
    store.set(held);
  }

  async function refused(error: HorizonError, signal: AbortSignal) {
    const { code } = error;
    if (!DEAD_LOGIN.includes(code)) {
      plain = !plain && ["", "protocol", "bad_request"].includes(code);
      if (plain) return undefined;
      throw held.ended ? loginEnded() : error;
    }
    if (!held.token) {
      askedAgain = code === "token_expired" && !askedAgain;
      if (askedAgain) return error;
      throw error;
    }
    // The server could not reach its store in time, and the key is still good.
    if (code === "token_expired" && held.key) return error;
    // A signup or a change of password ends the old login before its answer brings the new one.
    if (turns.unguarded) await sleep(3 * SETTLING);
    (await turns.take())();
    if (!signal.aborted) follow();
    if (signal.aborted) return undefined;
    const next = successor(held, code);
    const reason = held.key ? loginEnded() : error;
    store.set(next);
    if (method !== "token" || next.token) {
      follow(!next.ended);
      return reason;
    }
    // Nothing else can be tried, so every request fails with the reason.
    held = next;
    announce();
    throw reason;
  }

  const connection: Connection = makeConnection(
    { ...options, url: base.replace("http", "ws") },
    {
      start,
      stop() {
        stopListening?.();
        stopListening = undefined;
      },
      hello,
      greeted,
      renewed,
      refused,
      barred: () => (held.ended ? loginEnded() : undefined),
    },
  );

  // If it fails, connecting tries again and tells the app.
  if (!isLoaded) load().catch(() => {});

  return {
    connection,
    store,
    turns,
    login,
    ended,
    details,
    start,
    /** A promise while the stored login has yet to be read. */
    loading: () => (isLoaded ? undefined : load()),
    /** The login that the server knows this client by. */
    current: (): Login => [store.get(), held].find(({ token }) => token) ?? {},
    hasToken: () => Boolean(store.get().key) || isUnexpired(store.get().token ?? outside),
    change(next: Login): void {
      isLoaded = true;
      store.set(next);
      follow();
      // The source may have a token of somebody else by now, or none.
      if (source && !next.token) connection.reconnect(false);
    },
  };
}
