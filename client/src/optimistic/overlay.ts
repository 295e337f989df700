// One watch's rows, with the client's guesses laid over them.
//
// What the server says is held back until the writes that were in flight when it arrived are
// answered. So the rows never show a write whose answer is unknown, and no guess counts twice.

import type { Read } from "../queries/present";
import type { Rows } from "../queries/rows";
import { canonical, keyOf, mapFields, type Row, sameJson, VERSION } from "../values";
import type { Draft, Guess, Ledger } from "./optimist";
import { compareRows } from "./order";
import { isPredictable, selects } from "./selection";

export interface Watcher {
  /** Shows the app its rows, if they have changed. */
  publish(): void;
  /** Asks the server for a new snapshot. */
  restart(): void;
}

export interface Overlay {
  collection(): string | undefined;
  /** Runs `step` in its turn. */
  inTurn(step: () => void): void;
  /** The watch is being sent, and later, its snapshot is whole. */
  asked(read: Read): void;
  synced(): void;
  cover(rows: Rows): Row[];
  /** A guess is about to be added to the draft. */
  prepare(key: string, draft: Draft): void;
  /** The guesses have changed. */
  update(): void;
  /** Whether the watch has no more need of the draft. If it is overdue, sees to that. */
  catchUp(key: string, draft: Draft): boolean;
  close(): void;
}

/** A row as it once was, and the guesses that it had had by then. */
interface Start {
  row: Row | undefined;
  had: Guess[];
}

/** What a watch made of a draft, and from what. */
interface Memo {
  guesses?: Guess[];
  own?: Row;
  row?: Row;
  /** For a row whose rule hides its version, and which so cannot say what it has had. */
  start?: Start;
}

/** An included field of a row that the server has not sent yet. */
function emptyValue({ find, aggregate: [total] = [] }: Read) {
  if (total) return total === "count" || total === "sum" ? 0 : null;
  return find ? null : [];
}

const hasHad = (row: Row | undefined, { verb, version }: Guess) =>
  verb !== "remove" && row?.[VERSION] >= (version ?? Infinity);

export function makeOverlay(ledger: Ledger, watcher: Watcher): Overlay {
  const held: { step: () => void; writes: object[] }[] = [];
  /** The guesses that the server's rows are known to reflect. */
  const seen = new WeakSet<Guess>();
  const memos = new WeakMap<Draft, Memo>();
  // Undefined for a read that waits for the server.
  let read: Read | undefined;
  let shape = "";
  let rows: Rows | undefined;
  // The guesses that were applied before a snapshot was asked for: the one that is loading, and
  // the newest, which differ only while frames are held.
  let loading: Guess[] | undefined;
  let newest: Guess[] | undefined;
  /** The keys for which the app is shown something other than what the server said. */
  const guessed = new Set<string>();

  const drafts = () => ledger.drafts.get(read?.collection ?? "") ?? new Map<string, Draft>();

  function memoOf(draft: Draft): Memo {
    const memo = memos.get(draft) ?? {};
    memos.set(draft, memo);
    return memo;
  }

  function unseen({ guesses }: Draft, own: Row | undefined): Guess[] {
    for (const guess of guesses) {
      const shows = own ? guess.verb === "insert" || hasHad(own, guess) : guess.verb === "remove";
      if (guess.applied && shows) seen.add(guess);
      if (!seen.has(guess)) break;
    }
    return guesses.filter((guess) => !seen.has(guess));
  }

  /** Where to work from, for a row that the watch did not have when the guesses began. */
  function firstStart({ known, guesses }: Draft, own: Row | undefined): Start {
    const row = known.get(shape) ?? known.get("{}");
    if (row || !own || !guesses[0]?.verb.startsWith("up")) return { row, had: [] };
    // Nothing says what an update or upsert was laid over, so the row is taken to be up to date.
    return { row: own, had: guesses.filter((guess) => guess.applied) };
  }

  /** The row that the watch should have for the draft's document, if any. */
  function predict(wanted: Read, draft: Draft, own: Row | undefined): Row | undefined {
    let guesses = unseen(draft, own);
    if (!guesses.length) return own;
    const memo = memoOf(draft);
    if (memo.guesses === draft.guesses && memo.own === own) return memo.row;
    let row = own;
    if (!own || !(VERSION in own)) {
      const start = (own && memo.start) ?? firstStart(draft, own);
      if (own) memo.start = start;
      row = start.row;
      guesses = draft.guesses.filter((guess) => !start.had.includes(guess));
    }
    for (const guess of guesses) if (!hasHad(row, guess)) row = guess.effect(row, guess.given);
    const joined = own ?? draft.known.get(shape);
    const included = (inner: Read, name: string) => (joined ? joined[name] : emptyValue(inner));
    row =
      row && selects(wanted, row)
        ? { ...row, ...mapFields(wanted.include ?? {}, included) }
        : undefined;
    // An equal row stays the same object, so that the app hears of no change.
    row = [own, memo.row].find((other) => other && row && sameJson(other, row)) ?? row;
    if (row && row !== own) ledger.cursors.note(wanted, row, draft.guesses);
    Object.assign(memo, { guesses: draft.guesses, own, row });
    return row;
  }

  function release(): void {
    while (held[0]?.writes.every((write) => !ledger.inFlight.has(write))) held.shift()?.step();
  }

  const overlay: Overlay = {
    collection: () => read?.collection,

    inTurn(step) {
      const writes = [...ledger.inFlight].filter(([, name]) => name === read?.collection);
      held.push({ step, writes: writes.map(([write]) => write) });
      release();
    },

    asked(sent) {
      read = isPredictable(sent) ? ledger.real(sent) : undefined;
      shape = canonical(sent.include ?? {});
      const all = [...drafts().values()].flatMap(({ guesses }) => guesses);
      const applied = all.filter((guess) => guess.applied);
      newest = applied;
      overlay.inTurn(() => {
        loading = applied;
      });
    },

    synced() {
      for (const guess of loading ?? []) seen.add(guess);
      for (const draft of drafts().values()) memoOf(draft).guesses = undefined;
      if (newest === loading) newest = undefined;
    },

    cover(fromServer) {
      rows = fromServer;
      guessed.clear();
      if (!read) return rows.list();
      const predicted = new Map<string, Row | undefined>();
      for (const [key, draft] of drafts()) {
        const row = predict(read, draft, rows.get(key));
        if (row !== rows.get(key)) predicted.set(key, row);
      }
      if (!predicted.size) return rows.list();
      // Setting a key again keeps its place, which is all the order that some reads have.
      const byKey = new Map([
        ...rows.list().map((row) => [keyOf(row), row] as const),
        ...predicted,
      ]);
      const all = [...byKey.values()].filter((row) => row !== undefined);
      if (read.order) all.sort(compareRows(read));
      const shown = all.slice(0, read.find ? 1 : read.limit);
      const visible = new Set<Row | undefined>(shown);
      for (const [key, row] of predicted) if (rows.get(key) || visible.has(row)) guessed.add(key);
      return shown;
    },

    prepare(key, draft) {
      const own = rows?.get(key);
      if (!own) return;
      // Without a version, there is no telling which of the earlier guesses the row has had.
      if (VERSION in own || !draft.guesses.length) draft.known.set(shape, own);
      if (!unseen(draft, own).length) memoOf(draft).start = { row: own, had: draft.guesses };
    },

    update() {
      release();
      watcher.publish();
    },

    catchUp(key, draft) {
      const behind = unseen(draft, rows?.get(key));
      const overdue = behind.filter((guess) => guess.overdue);
      if (guessed.has(key) || newest) {
        if (overdue.length && !newest) watcher.restart();
        return !behind.length;
      }
      for (const guess of overdue) seen.add(guess);
      return overdue.length === behind.length;
    },

    close: () => ledger.overlays.delete(overlay),
  };
  ledger.overlays.add(overlay);
  return overlay;
}
