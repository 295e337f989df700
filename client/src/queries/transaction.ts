// `hz.transaction`: writes that are queued, and then sent as one request.

import { failure } from "../errors";
import type { HorizonError } from "../types/results";
import type { Untyped } from "../types/schema";
import { mapFields } from "../values";
import { makeQuery } from "./query";
import type { Context } from "./reads";
import { outcomeOf, type Prepared, prepare, sendOnce, start, withVerbs } from "./writes";

function refuseRead(): never {
  throw failure("bad_request", "A transaction only writes. Read with hz(…) instead of tx(…).");
}

async function commit(context: Context, queued: Prepared[]): Promise<Untyped[]> {
  // An empty array is not sent, here as elsewhere.
  const sent = queued.filter(({ options }) => options.data.length);
  const writes = sent.map(({ type, options }) => ({ type, options }));
  try {
    const results = sent.length ? await sendOnce(context, "transaction", { writes }, writes) : [];
    let at = 0;
    return queued.map(({ options, isBatch }) => {
      const outcomes = options.data.length ? results[at++].map(outcomeOf) : [];
      return isBatch ? outcomes : outcomes[0];
    });
  } catch (cause) {
    const error = cause as HorizonError;
    if (error.write !== undefined) error.write = queued.indexOf(sent[error.write] as Prepared);
    throw error;
  }
}

export function transaction(context: Context, build: (tx: Untyped) => Untyped) {
  if (typeof build !== "function") throw new Error("transaction takes a function, as in (tx) => …");

  async function run() {
    const queued: Prepared[] = [];
    let isOpen = true;
    const tx = (collection: string) => ({
      ...mapFields(makeQuery(context, { collection }, []), () => refuseRead),
      ...withVerbs((verb, values) => {
        if (!isOpen) {
          throw failure("bad_request", "The transaction has ended. Use tx only in its function.");
        }
        queued.push(prepare(verb, collection, values));
      }),
    });
    try {
      const built = build(tx);
      // Without a pause, the transaction keeps its place among the client's other writes.
      if (built?.then) await built;
    } finally {
      isOpen = false;
    }
    return [await commit(context, queued)];
  }
  return start(context, run);
}
