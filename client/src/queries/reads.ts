// `fetch` and `watch`.

import type { Connection } from "../connection/connection";
import type { Frame } from "../connection/link";
import type { Handle, Request } from "../connection/requests";
import type { Optimist } from "../optimistic/optimist";
import { makeResult, type Sink } from "../result";
import type { Term } from "../types/queries";
import type { Untyped } from "../types/schema";
import { canonical, decode, type Row, type Wire } from "../values";
import { noteIncluded } from "./copies";
import { present, type Read } from "./present";
import { makeRows, type RowChange, type Rows } from "./rows";

/** What the queries and writes of one client share. */
export interface Context {
  /** Tells this client's queries from another's. */
  name: string;
  connection: Connection;
  request(request: Request, options?: object): Handle | undefined;
  optimist?: Optimist;
  lazyWrites?: boolean;
}

/** What one subscriber's request reads. */
interface Source {
  /** Asked at each sending, because the user may differ after a reconnect. */
  readFor(userId: Wire): Read;
  /** The read, unless that depends on the user. */
  fixed?: Read;
  waits?(): boolean;
}

interface ReadOptions {
  rawChanges?: boolean;
  versions?: boolean;
}

function fetch(context: Context, source: Source, sink: Sink<unknown>, { versions }: ReadOptions) {
  const { readFor, fixed, waits } = source;
  let read: Read;
  let rows: Row[];
  const request: Request = {
    type: "query",
    waits,
    begin(userId) {
      rows = [];
      read = readFor(userId);
      return read;
    },
    receive({ data = [], state }) {
      for (const row of data) rows.push(row);
      if (state !== "complete") return;
      sink.next(present(read, rows, versions));
      sink.complete();
    },
    fail: sink.error,
  };
  return context.request(request, fixed)?.cancel;
}

const initialChanges = (rows: Row[], ordered: unknown) => [
  ...rows.map((new_val, new_offset) => ({
    type: "initial",
    new_val,
    ...(ordered ? { new_offset } : {}),
  })),
  { type: "state", state: "synced" },
];

/**
 * `shown` is what the server has said. Each sending gathers a new snapshot in `loading`, and the
 * app hears only how that differs. It hears once for each step of the server's, which holds a
 * transaction whole. A step is one frame, or several of which all but the last have `more`.
 */
function watch(context: Context, source: Source, sink: Sink<unknown>, options: ReadOptions) {
  const { readFor, fixed, waits } = source;
  const { rawChanges: raw, versions } = options;
  let read: Read;
  let shown: Rows | undefined;
  let loading: Rows | undefined;
  let told: Row[] | undefined;
  let step: RowChange[] = [];
  // A guess has no version, and the one before it would make a conditional write fail.
  const overlay =
    raw || versions
      ? undefined
      : context.optimist?.overlay({ publish, restart: () => handle?.restart() });
  // An overlay may hold back what the server says, but keeps its order.
  const inTurn = overlay?.inTurn ?? ((step: () => void) => step());

  function publish(): void {
    if (!shown || raw) return;
    const rows = overlay?.cover(shown) ?? shown.list();
    const before = told;
    if (before?.length === rows.length && rows.every((row, at) => row === before[at])) return;
    told = [...rows];
    sink.next(present(read, rows, versions));
  }

  function take(data: RowChange[], state: Frame["state"]): void {
    let changes = data.map((change) => (loading ?? (shown as Rows)).apply(change));
    if (loading && state === "synced") {
      changes = shown?.become(loading.list()) ?? initialChanges(loading.list(), read.order);
      shown ??= loading;
      loading = undefined;
      overlay?.synced();
    }
    if (!raw || loading) return;
    for (const change of changes) {
      if (change.new_val) noteIncluded(change.new_val, read);
      sink.next(decode(change));
    }
  }

  const request: Request = {
    type: "subscribe",
    waits,
    begin(userId) {
      read = readFor(userId);
      step = [];
      inTurn(() => {
        loading = makeRows(Boolean(read.order));
      });
      overlay?.asked(read);
      // The protocol gives offsets only with a limit. Rules know this one as "no limit".
      return read.order ? { limit: 100000, ...read } : read;
    },
    receive({ data = [], state, more }) {
      for (const change of data) step.push(change);
      if (more) return;
      const changes = step;
      step = [];
      inTurn(() => take(changes, state));
      publish();
      if (state === "complete") sink.complete();
    },
    fail: sink.error,
  };
  const handle = context.request(request, fixed);
  return () => {
    handle?.cancel();
    overlay?.close();
  };
}

/** `described` is the read itself, unless that depends on the user. */
export function makeReads(
  context: Context,
  described: Read | string,
  readFor: Source["readFor"] = () => described as Read,
): Term<Untyped, Untyped> {
  const fixed = typeof described === "string" ? undefined : described;

  function source(): Source {
    const cursor = fixed && context.optimist?.cursors.lookUp(context.connection, fixed);
    if (!cursor) return { readFor, fixed };
    const waits = () => !cursor.isFinal;
    return { readFor: () => ({ ...fixed, after: cursor.after }), fixed, waits };
  }

  const start = (run: typeof fetch) => (options?: ReadOptions) =>
    makeResult<Untyped>((sink) => run(context, source(), sink, { ...options }));

  return {
    key: () => `${context.name} ${canonical(described)}`,
    fetch: start(fetch),
    watch: start(watch),
  };
}
