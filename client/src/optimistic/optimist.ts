// The writes of this client that its watches may not have heard of yet.
//
// A write's answer and its change in a watch come in either order, and the change may never come,
// if the rules hide the row. So a guess stays until each watch is known to have caught up with it:
// by the version of its row, or by a snapshot asked for after the answer. A watch that shows a guess
// for longer than PATIENCE after the answer is asked for again.

import type { WriteRequest } from "../queries/writes";
import { isObject, keyOf, type Row, VERSION, type Wire } from "../values";
import { type Cursors, makeCursors } from "./cursors";
import { type Effect, effectOf } from "./effects";
import { makeIds } from "./ids";
import { makeOverlay, type Overlay, type Watcher } from "./overlay";

const PATIENCE = 1000;

/** What one write is expected to do to one document. */
export interface Guess {
  verb: string;
  given: Row;
  effect: Effect;
  /** Whether the server has applied it, and as which version. */
  applied?: boolean;
  version?: number;
  overdue?: boolean;
}

/** The guesses about one document, oldest first. The list is replaced when any of them changes. */
export interface Draft {
  guesses: Guess[];
  /** The document as a watch had it, by that watch's `include`, for those that it moves into. */
  known: Map<string, Row>;
}

/** What the overlays of one client share. */
export interface Ledger {
  /** By collection, and then by the document's key. */
  drafts: Map<string, Map<string, Draft>>;
  /** The collection of each write that is sent and not answered. */
  inFlight: Map<object, string>;
  overlays: Set<Overlay>;
  cursors: Cursors;
  real(value: Wire): Wire;
}

export type Optimist = ReturnType<typeof makeOptimist>;

export function makeOptimist() {
  const ids = makeIds();
  const ledger: Ledger = {
    drafts: new Map(),
    inFlight: new Map(),
    overlays: new Set(),
    cursors: makeCursors(ids.real),
    real: ids.real,
  };
  let sweeping: ReturnType<typeof setTimeout> | undefined;

  const overlaysOf = (collection: string) =>
    [...ledger.overlays].filter((overlay) => overlay.collection() === collection);

  /** Forgets the drafts that every watch has caught up with. */
  function sweep(): void {
    sweeping = undefined;
    for (const [collection, drafts] of ledger.drafts) {
      const overlays = overlaysOf(collection);
      for (const [key, draft] of drafts) {
        const behind = overlays.filter((overlay) => !overlay.catchUp(key, draft));
        if (!draft.guesses.every((guess) => guess.overdue)) continue;
        if (behind.length) sweeping ??= setTimeout(sweep, PATIENCE);
        else drafts.delete(key);
      }
    }
  }

  /** Adds one write's guesses to the drafts, and tells no watch yet. */
  function draftWrite({ type: verb, options: { collection, data } }: WriteRequest, now: number) {
    const drafts = ledger.drafts.get(collection) ?? new Map<string, Draft>();
    ledger.drafts.set(collection, drafts);
    const effect = effectOf(verb, now);
    const watching = overlaysOf(collection);
    const flight = {};
    const standIns = new Map<Guess, string>();

    const guesses = data.map((document) => {
      const made: Guess = { verb, effect, given: ids.real(document) };
      const makesId = ["store", "insert", "upsert"].includes(verb);
      if (!isObject(document) || (document.id === undefined && !makesId)) return undefined;
      if (document.id === undefined) {
        standIns.set(made, ids.next());
        made.given = { ...made.given, id: standIns.get(made) };
      }
      const key = keyOf(made.given);
      const draft = drafts.get(key) ?? { guesses: [], known: new Map() };
      drafts.set(key, draft);
      for (const overlay of watching) overlay.prepare(key, draft);
      draft.guesses = [...draft.guesses, made];
      return made;
    });

    /** Puts real ids in the place of stand-ins, in every draft. Their order stays. */
    function rename(): void {
      for (const others of ledger.drafts.values()) {
        const entries = [...others];
        others.clear();
        for (const [key, draft] of entries) {
          for (const each of draft.guesses) {
            const given = ids.real(each.given);
            if (given !== each.given) draft.guesses = [...draft.guesses];
            each.given = given;
          }
          others.set(JSON.stringify(ids.real(JSON.parse(key))), draft);
        }
      }
    }

    /** `results` has one item for each document, or none if the whole write failed. */
    function settle(results: Wire[]): void {
      ledger.inFlight.delete(flight);
      guesses.forEach((made, at) => {
        if (!made) return;
        const result = results[at];
        made.applied = Boolean(result && !result.error);
        made.version = result?.[VERSION];
        const key = keyOf(made.given);
        const draft = drafts.get(key) as Draft;
        draft.guesses = draft.guesses.filter((each) => each !== made || made.applied);
        if (!draft.guesses.length) drafts.delete(key);
        const standIn = standIns.get(made);
        if (standIn) ids.settle(standIn, made.applied ? result.id : null);
      });
      if (standIns.size) rename();
      setTimeout(() => {
        for (const made of guesses) if (made) made.overdue = true;
        clearTimeout(sweeping);
        sweeping = setTimeout(sweep);
      }, PATIENCE);
    }

    return { watching, sent: () => ledger.inFlight.set(flight, collection), settle };
  }

  /** The writes of one request. Each watch shows them all at once, and takes them back at once. */
  function guess(writes: WriteRequest[]) {
    const now = Date.now();
    const parts = writes.map((write) => draftWrite(write, now));
    return {
      show() {
        for (const overlay of new Set(parts.flatMap((part) => part.watching))) overlay.update();
      },
      sent() {
        for (const part of parts) part.sent();
      },
      /** `results` has a list for each write, or none if the request failed. */
      settle(results: Wire[][]) {
        for (const [at, part] of parts.entries()) part.settle(results[at] ?? []);
        for (const overlay of [...ledger.overlays]) overlay.update();
      },
    };
  }

  return {
    guess,
    cursors: ledger.cursors,
    bind: ids.bind,
    overlay: (watcher: Watcher) => makeOverlay(ledger, watcher),
  };
}
