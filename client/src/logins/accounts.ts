// The calls that start and end logins, which go over HTTP.

import { failure, fromServer } from "../errors";
import { eagerResult, promisedResult } from "../result";
import type { Logins } from "../types/client";
import type { HorizonError } from "../types/results";
import type { Row } from "../values";
import type { Session } from "./session";
import type { Login } from "./storage";
import { isGuest } from "./tokens";

async function requestJson(url: string, body?: object): Promise<Row> {
  const headers = { "Content-Type": "application/json" };
  // A logout is often followed by leaving the page, which it must outlast.
  const keepalive = url.endsWith("/logout");
  let response: Response | undefined;
  let answer: Row;
  try {
    const post = body && { method: "POST", headers, body: JSON.stringify(body), keepalive };
    response = await fetch(url, post);
    answer = await response.json();
  } catch {
    const why = response ? `answered with status ${response.status}` : "cannot be reached";
    throw failure("unreachable", `${url} ${why}.`, !response || response.status >= 500);
  }
  if (response.ok) return answer;
  throw fromServer({ retry: [429, 503].includes(response.status), ...answer });
}

const proof = ({ token, key }: Login) => ({ token, key });

export function makeAccounts(base: string, session: Session): Logins {
  const { store, connection } = session;
  const post = (route: string, body: object) => requestJson(`${base}/${route}`, body);
  const call = <T>(run: () => Promise<T>) => eagerResult(async () => [await run()]);

  async function inTurn<T>(run: () => Promise<T>): Promise<T> {
    await session.loading();
    const end = await session.turns.take();
    return run().finally(end);
  }

  // A logout is remembered until the server has heard it, since a copy of the token may exist.
  function revoke(login: Login): void {
    if (login.token) store.logouts((logins) => [...logins, proof(login)]);
  }

  async function sendLogouts(): Promise<void> {
    for (const login of store.logouts()) {
      const again = await post("logout", login).then(
        () => false,
        (error: HorizonError) => error.retry,
      );
      if (again) return void globalThis.addEventListener?.("online", sendLogouts, { once: true });
      store.logouts((logins) => logins.filter(({ token }) => token !== login.token));
    }
  }

  const logIn = (route: string, fields: object, asCurrent = false) =>
    call(() =>
      inTurn(async () => {
        const before = session.current();
        const body = { ...fields, ...(asCurrent && proof(before)), renew: true };
        const { key, token, id, provider } = await post(route, body);
        session.change({ token, key });
        connection.connect();
        // A guest's login is left alone, as the only way to that guest's data.
        if (before.key && !isGuest(before.token)) revoke(before);
        return { token, id, provider };
      }),
    );

  function logOut(): Promise<void> {
    revoke(session.current());
    session.change({});
    // Other tabs wait for this turn when the server ends their sockets, and then find the logout.
    session.turns.take().then((end) => end());
    return sendLogouts();
  }

  connection.status.changes(({ type }) => type === "ready").subscribe(sendLogouts);
  sendLogouts();

  return {
    hasAuthToken: session.hasToken,
    authEndpoint: (name) =>
      promisedResult(async () => {
        const methods = await requestJson(`${base}/auth_methods`);
        if (!Object.hasOwn(methods, name)) {
          throw failure("bad_request", `Unconfigured auth type: ${name}`);
        }
        // The server does not know of a proxy's prefix, which `base` has.
        const address = `${base}/${methods[name].replace(/^.*?\/horizon\//, "")}`;
        const login = await inTurn(async () => session.current());
        const { ticket = null } = isGuest(login.token)
          ? await post("guest_ticket", proof(login))
          : {};
        return [ticket ? `${address}?guest=${encodeURIComponent(ticket)}` : address];
      }),
    signup: (username, password) => logIn("signup", { username, password }, true),
    login: (username, password) => logIn("login", { username, password }),
    // The login that is to end must be read first. If it cannot be, it is at least overwritten.
    logout: () => session.loading()?.then(logOut, logOut) ?? logOut(),
    changePassword: (old, password) =>
      logIn("change_password", { old_password: old, password }, true),
    requestReset: (username) => call(async () => void (await post("request_reset", { username }))),
    resetPassword: (code, password) => logIn("reset_password", { code, password }),
    requestVerification: () =>
      call(async () => {
        await session.loading();
        await post("request_verification", proof(session.current()));
      }),
    verifyEmail: (code) => call(() => post("verify_email", { code }) as Promise<{ email: string }>),
  };
}
