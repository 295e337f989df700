// Writes and calls: the requests that are sent at most once.

import { fromServer } from "../errors";
import { eagerResult, promisedResult } from "../result";
import type { Untyped } from "../types/schema";
import { decode, encode, isObject, type Row, type Wire } from "../values";
import { checkArguments, selector, takeOptions } from "./arguments";
import { withoutIncluded } from "./copies";
import { documentOf } from "./present";
import type { Context } from "./reads";

const VERBS = ["store", "insert", "upsert", "replace", "update", "remove", "removeAll"];

/** A write as it is sent, alone or in a transaction. */
export interface WriteRequest {
  type: string;
  options: { collection: string; data: Wire[]; returning?: true };
}

export interface Prepared extends WriteRequest {
  /** Whether the app gave an array, and so gets one. */
  isBatch: boolean;
}

/** Gives the items of the answer. `writes` are those that the request consists of. */
export function sendOnce(context: Context, type: string, options: Row, writes?: WriteRequest[]) {
  return new Promise<Wire[]>((resolve, reject) => {
    const items: Wire[] = [];
    const guess = writes && context.optimist?.guess(writes);
    context.request(
      {
        type,
        once: true,
        begin() {
          guess?.sent();
          return options;
        },
        receive({ data = [], state }) {
          for (const item of data) items.push(item);
          if (state !== "complete") return;
          guess?.settle(type === "transaction" ? items : [items]);
          resolve(items);
        },
        fail(error) {
          guess?.settle([]);
          reject(error);
        },
      },
      options,
    );
    // Only now, since a subscriber may write in turn, and that write must come after this one.
    guess?.show();
  });
}

export function outcomeOf(item: Wire): Untyped {
  if (item.error) return fromServer(item);
  return item.doc ? documentOf(item.doc) : decode(item);
}

/** Checks and copies the arguments of a verb. */
export function prepare(verb: string, collection: string, values: unknown[]): Prepared {
  const { returning } = takeOptions(values, 1, ["returning"]);
  const [given] = values;
  if (verb === "removeAll" && !Array.isArray(given)) {
    throw new Error("removeAll takes an array as an argument");
  }
  checkArguments(verb, values);
  const type = verb === "removeAll" ? "remove" : verb;
  const isBatch = verb !== "remove" && Array.isArray(given);
  const data = (isBatch ? given : [given]).map((document) =>
    type === "remove"
      ? encode(selector(document), "document")
      : withoutIncluded(verb, collection, document, encode(document, "document")),
  );
  return { type, options: { collection, data, ...(returning && { returning: true }) }, isBatch };
}

/** Runs a write now, or under `lazyWrites` for each subscriber. */
export const start = (context: Context, run: () => Promise<Untyped[]>, isBatch?: boolean) =>
  (context.lazyWrites ? promisedResult : eagerResult)(run, isBatch);

function write(context: Context, prepared: Prepared) {
  const { type, options, isBatch } = prepared;
  async function run() {
    if (!options.data.length) return [];
    const outcomes = (await sendOnce(context, type, options, [prepared])).map(outcomeOf);
    // In a batch each document succeeds or fails by itself.
    if (!isBatch && outcomes[0] instanceof Error) throw outcomes[0];
    return outcomes;
  }
  return start(context, run, isBatch);
}

/** An object with a method for each verb. */
export const withVerbs = (act: (verb: string, values: unknown[]) => unknown): Row =>
  Object.fromEntries(VERBS.map((verb) => [verb, (...values: unknown[]) => act(verb, values)]));

export const makeWrites = (context: Context, collection: string): Row =>
  withVerbs((verb, values) => write(context, prepare(verb, collection, values)));

export function call(context: Context, name: string, args: unknown = {}) {
  if (typeof name !== "string" || !isObject(args)) {
    throw new Error("call takes a function's name, and an object of its arguments");
  }
  const options = { name, args: encode(args, "call") };
  return eagerResult(async () => [decode((await sendOnce(context, "call", options))[0].value)]);
}
