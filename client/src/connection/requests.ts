// The unfinished requests of a client. They outlive sockets: a read is sent until it is answered,
// and a write or a call at most once, in the order in which they were made.

import { failure, fromServer } from "../errors";
import type { HorizonError } from "../types/results";
import type { Wire } from "../values";
import type { Frame, Link } from "./link";

export interface Request {
  type: string;
  /** Whether sending it twice could do harm. */
  once?: boolean;
  /** Called each time that it is sent. Gives its options. */
  begin(userId: Wire): object;
  /** While this holds, the request is not sent, and if it is `once`, no later one that is. */
  waits?(): boolean;
  receive(frame: Frame): void;
  fail(error: HorizonError): void;
}

export interface Handle {
  cancel(): void;
  /** Sends a read again, in place of its present sending. */
  restart(): void;
}

interface Entry {
  request: Request;
  attempts: number;
  /** How many sockets were lost before its rows had all arrived. */
  losses: number;
  /** Its id on the present socket, or 0. */
  id: number;
  size?: number;
  answered?: boolean;
  retrying?: ReturnType<typeof setTimeout>;
}

/** Random within its upper half, so that clients do not all return to a restarted server at once. */
export const backOff = (attempt: number): number =>
  Math.min(250 * 2 ** attempt, 10000) * (1 - Math.random() / 2);

export function makeRequests() {
  const entries = new Set<Entry>();
  const sent = new Map<number | null, Entry>();
  let link: Link | undefined;
  let userId: Wire;
  // Whether some request `waits`, and whether one of those is `once`.
  let waiting = false;
  let stalled = false;

  function send(entry: Entry): void {
    const { request } = entry;
    if (!link?.usable() || entry.id || !entries.has(entry) || (stalled && request.once)) return;
    clearTimeout(entry.retrying);
    if (request.waits?.()) {
      waiting = true;
      stalled ||= Boolean(request.once);
      return;
    }
    try {
      const message = { request_id: link.nextId(), type: request.type };
      entry.size = link.send({ ...message, options: request.begin(userId) });
      entry.id = message.request_id;
      entry.answered = false;
      sent.set(entry.id, entry);
    } catch (error) {
      fail(entry, error as HorizonError);
    }
  }

  function flush(): void {
    waiting = stalled = false;
    for (const entry of [...entries]) send(entry);
  }

  function unsend(entry: Entry): void {
    clearTimeout(entry.retrying);
    sent.delete(entry.id);
    entry.id = 0;
  }

  function forget(entry: Entry): boolean {
    unsend(entry);
    return entries.delete(entry);
  }

  function fail(entry: Entry, error: HorizonError): void {
    if (forget(entry)) entry.request.fail(error);
  }

  function stop(entry: Entry): void {
    if (entry.id) link?.send({ request_id: entry.id, type: "end_subscription" });
    unsend(entry);
  }

  return {
    flush,

    /**
     * A socket tells nothing of a frame until it is whole, so a large row on a slow link looks like
     * silence. A read that starts again is given twice as long each time, and so arrives in the end.
     */
    patience: () =>
      2 ** [...sent.values()].reduce((most, { losses }) => Math.min(Math.max(most, losses), 6), 0),

    add(request: Request): Handle {
      const entry = { request, attempts: 0, losses: 0, id: 0 };
      entries.add(entry);
      send(entry);
      return {
        cancel() {
          stop(entry);
          forget(entry);
        },
        restart() {
          stop(entry);
          send(entry);
        },
      };
    },

    answer(frame: Frame): void {
      const entry = sent.get(frame.request_id);
      if (!entry) return;
      entry.answered = true;
      if (frame.error === undefined) {
        if (frame.state === "complete") forget(entry);
        if (frame.state === "synced") entry.attempts = entry.losses = 0;
        entry.request.receive(frame);
      } else if (frame.retry && !entry.request.once) {
        unsend(entry);
        entry.retrying = setTimeout(send, backOff(entry.attempts++), entry);
      } else {
        fail(entry, fromServer(frame));
      }
      if (waiting) flush();
    },

    attach(ready: Link, user: Wire): void {
      link = ready;
      userId = user;
      flush();
    },

    /**
     * The socket is gone. Reads that were on it wait for the next. With `blame`, the server hung
     * up over something that was sent, and sending it again would do the same.
     */
    detach(cause?: HorizonError, blame = false): void {
      link = undefined;
      const lost = [...sent.values()];
      for (const entry of lost) {
        unsend(entry);
        entry.losses++;
      }
      let suspects = blame ? lost.filter((entry) => !entry.answered) : [];
      if (cause?.code === "message_too_large") {
        suspects = suspects.sort((a, b) => (b.size ?? 0) - (a.size ?? 0)).slice(0, 1);
      }
      const unknown = failure(
        "outcome_unknown",
        "The connection ended before the write was confirmed. It may or may not have been applied.",
      );
      if (cause) unknown.cause = cause;
      // All are forgotten before any handler runs, since a handler may open the next socket.
      const writes = lost.filter((entry) => entry.request.once && forget(entry));
      for (const { request } of writes) request.fail(unknown);
      if (cause) for (const entry of suspects) fail(entry, cause);
    },

    failWrites(error: HorizonError): void {
      for (const entry of [...entries]) if (entry.request.once) fail(entry, error);
    },

    /** Forgets every request, and returns them. */
    clear: (): Request[] => [...entries].filter(forget).map((entry) => entry.request),
  };
}
