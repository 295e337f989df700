// Keeps a socket open for as long as one is wanted, as the user that the session names.
//
// While `wanted`, there is one attempt at a time. It asks the session for a handshake, opens a
// link, and is ready once the session has accepted the answer. Each of these steps may wait, and
// finds out afterwards whether its attempt is still the present one.

import { failure, fromServer, guarded } from "../errors";
import { makeVariable } from "../result";
import type { Status } from "../types/client";
import type { HorizonError } from "../types/results";
import { sameJson, type Wire } from "../values";
import { type Frame, type Link, type LinkOptions, openLink } from "./link";
import { backOff, type Handle, makeRequests, type Request } from "./requests";

/** Who the connection is to be. */
export interface Identity {
  /** Called before the first attempt, and when no more are wanted. */
  start(): void;
  stop(): void;
  /** The handshake of an attempt, which lasts until `signal`. */
  hello(signal: AbortSignal): Promise<object>;
  greeted(frame: Frame, signal: AbortSignal): Promise<void>;
  renewed(frame: Frame): void;
  /**
   * The server refused the handshake or ended the login. Throws, unless trying again may help.
   * Gives what the app should hear of it, which is nothing if a newer login has replaced that one.
   */
  refused(error: HorizonError, signal: AbortSignal): Promise<HorizonError | undefined>;
  /** Why no write may be made now, if that is so. */
  barred(): HorizonError | undefined;
}

export type Connection = ReturnType<typeof makeConnection>;

export const DEAD_LOGIN = ["bad_token", "token_expired", "user_deleted", "login_ended"];

const userChanged = () =>
  failure("user_changed", "The write was not sent, because the user changed.");

export function makeConnection(options: LinkOptions, identity: Identity) {
  const requests = makeRequests();
  const status = makeVariable<Status>({ type: "unconnected" });
  /** Whose rows the watches show. Unlike `userId`, it outlasts `disconnect`. */
  const user = makeVariable<Wire>(undefined);
  const errorHandlers = new Set<(error: HorizonError) => void>();
  let wanted = false;
  let attempt: AbortController | undefined;
  let link: Link | undefined;
  let readyAt = 0;
  let reopening: ReturnType<typeof setTimeout> | undefined;
  let attempts = 0;
  let notBefore = 0;
  // Who the waiting writes were made as; undefined until a handshake says.
  let userId: Wire;

  const onOffline = () => link?.doubt();
  const onOnline = () => attempt || open();

  /** Runs a step of a new attempt. Its failure ends the attempt, if that is still the present one. */
  function begin(step: (signal: AbortSignal) => Promise<void>): void {
    clearTimeout(reopening);
    attempt = new AbortController();
    const { signal } = attempt;
    step(signal).catch((error) => {
      if (signal.aborted) return;
      if (error.retry) drop(error);
      else giveUp(error);
    });
  }

  function open(): void {
    begin(async (signal) => {
      const hello = await identity.hello(signal);
      if (signal.aborted) return;
      try {
        link = openLink(options, hello, {
          greeted: (frame) => (readyAt ? identity.renewed(frame) : welcome(frame, signal)),
          answered(frame) {
            const fatal = frame.error !== undefined && (frame.error_code === 0 || !readyAt);
            if (fatal) drop(fromServer(frame));
            else requests.answer(frame);
          },
          trusted: requests.flush,
          lost: drop,
          patience: requests.patience,
        });
      } catch (error) {
        const why = (error as Error).message;
        throw failure("unreachable", `Cannot connect to ${options.url}: ${why}`);
      }
    });
  }

  async function welcome(frame: Frame, signal: AbortSignal): Promise<void> {
    await identity.greeted(frame, signal);
    if (signal.aborted) return;
    const { id = null } = frame;
    if (userId !== undefined && !sameJson(userId, id)) requests.failWrites(userChanged());
    // The app hears of those failures, and of any in sending, and may disconnect or log out.
    if (signal.aborted || !link) return;
    userId = id;
    readyAt = Date.now();
    requests.attach(link, id);
    if (!signal.aborted) user.set(id);
    if (!signal.aborted) status.set({ type: "ready" });
  }

  /** Ends the attempt. The caller says what comes next before it lets the requests know. */
  function abandon(): void {
    clearTimeout(reopening);
    attempt?.abort();
    link?.close();
    attempt = link = undefined;
    readyAt = 0;
  }

  function reopenLater(): void {
    attempt = undefined;
    reopening = setTimeout(open, backOff(attempts++));
  }

  function drop(error = failure("unreachable", `No connection to ${options.url}.`, true)): void {
    const aboutLogin = !readyAt || [...DEAD_LOGIN, "login_refused"].includes(error.code);
    // Only a connection that lasted resets the back-off, or one that fails at once would spin.
    if (readyAt && Date.now() - readyAt > 5000) attempts = 0;
    abandon();
    if (aboutLogin && !error.retry) {
      begin(async (signal) => {
        const news = await identity.refused(error, signal);
        if (!signal.aborted) reopenLater();
        if (news) tell(news);
      });
      requests.detach(error);
      noLongerReady();
    } else {
      reopenLater();
      requests.detach(error, !error.retry);
      tell(error);
    }
  }

  function noLongerReady(): void {
    if (status.get().type === "ready") status.set({ type: "disconnected" });
  }

  function tell(error: HorizonError): void {
    status.set({ type: "error" });
    for (const handler of [...errorHandlers]) guarded(() => handler(error));
    status.set({ type: "disconnected" });
  }

  /** Returns the requests that are left unfinished. */
  function halt(): Request[] {
    wanted = false;
    userId = undefined;
    globalThis.removeEventListener?.("online", onOnline);
    globalThis.removeEventListener?.("offline", onOffline);
    abandon();
    requests.detach();
    return requests.clear();
  }

  function giveUp(error: HorizonError): void {
    // An app that answers each refusal with a new request is slowed down too.
    notBefore = Date.now() + backOff(attempts++);
    const unfinished = halt();
    if (!unfinished.length && !errorHandlers.size) console.error(`Horizon: ${error.message}`);
    for (const request of unfinished) request.fail(error);
    tell(error);
  }

  function connect(onError?: (error: HorizonError) => void): void {
    if (onError) errorHandlers.add(onError);
    if (!wanted) identity.start();
    // Those who heard from the session just now may have connected.
    if (wanted) return;
    wanted = true;
    globalThis.addEventListener?.("online", onOnline);
    globalThis.addEventListener?.("offline", onOffline);
    reopening = setTimeout(open, Math.max(0, notBefore - Date.now()));
  }

  return {
    status,
    user,
    connect,

    disconnect(): void {
      const error = failure("disconnected", "disconnect() was called before the request finished.");
      errorHandlers.clear();
      identity.stop();
      for (const request of halt()) {
        if (request.type === "subscribe") request.receive({ request_id: 0, state: "complete" });
        else request.fail(error);
      }
      if (status.get().type !== "disconnected") status.set({ type: "disconnected" });
    },

    /** Starts again with a new handshake. Open watches are resumed as whoever that names. */
    reconnect(sameUser: boolean): void {
      abandon();
      attempts = notBefore = 0;
      if (wanted) reopening = setTimeout(open);
      if (!sameUser) userId = undefined;
      requests.detach();
      if (!sameUser) requests.failWrites(identity.barred() ?? userChanged());
      if (!sameUser) user.set(undefined);
      noLongerReady();
    },

    request(request: Request): Handle | undefined {
      connect();
      const barred = request.once && identity.barred();
      if (!barred) return requests.add(request);
      request.fail(barred);
      return undefined;
    },
  };
}
