// Keeps included values out of the store, when an app writes back a row that it read with them.
//
// `replace({...row, done: true})` is a new object, and a count or a null cannot be marked. A mark
// on the row itself would show in the app's comparisons. So the client remembers what it has
// included in which row, and takes a document for a copy if it has all of that row's own fields.

import { failure } from "../errors";
import { makeRecent } from "../recent";
import { isObject, type Row, VERSION, type Wire } from "../values";
import type { Read } from "./present";

interface Origin {
  /** The row's fields that were not included. */
  fields: string[];
  include: Record<string, Read>;
}

/** Null for a value that a read has shown to be stored as well, so that it must stay. */
const origins = makeRecent<Origin | null>(50000);
/** For each collection, the names under which something was included. */
const includedNames = new Map<string, Set<string>>();

/** Enough of an included value to tell it from one that the app has put in its place. */
function outline(value: Wire): Wire {
  if (Array.isArray(value)) return [value.length, value[0]?.id];
  return isObject(value) ? { id: value.id } : value;
}

// The server and the client spell the same time in different ways.
const keyFor = (collection: string, row: Row, name: string) =>
  JSON.stringify([collection, row.id, name, outline(row[name])], (_, value) =>
    value?.epoch_time ? Math.round(value.epoch_time * 1000) : value,
  );

/** The app is being given this row of the read. */
export function noteIncluded(row: Row, read: Partial<Read>): void {
  const { collection = "", include = {} } = read;
  if (!read.include && !includedNames.has(collection)) return;
  const names = includedNames.get(collection) ?? new Set();
  includedNames.set(collection, names);
  for (const name of Object.keys(include)) names.add(name);
  const isOwn = (name: string) => name !== VERSION && !Object.hasOwn(include, name);
  const origin = { fields: Object.keys(row).filter(isOwn), include };
  // `pluck("id")` gives no row to write back, but values that are meant to be stored.
  if (read.aggregate || (read.pluck && origin.fields.length < 2)) return;
  for (const name of names) {
    if (!(name in row)) continue;
    const key = keyFor(collection, row, name);
    origins.set(key, isOwn(name) || origins.get(key) === null ? null : origin);
  }
}

/** `document` is the app's `given` in wire form. */
export function withoutIncluded(
  verb: string,
  collection: string,
  given: Row,
  document: Wire,
): Wire {
  if (!isObject(document)) return document;
  const stays = ([name]: [string, Wire]) => {
    const origin = origins.get(keyFor(collection, document, name));
    if (!origin?.fields.every((field) => field in given)) return true;
    // In include({author: people.find(outer("author"))}), the row has a stored author as well.
    const outers = JSON.stringify(origin.include).split('"$hz_outer$":["').slice(1);
    const hidesStored = outers.some((path) => path.split(/[."]/)[0] === name);
    if (hidesStored && !verb.startsWith("up")) {
      throw failure(
        "bad_document",
        `"${name}" holds what the query included, so ${verb} would lose the stored "${name}". ` +
          "Use update, or put the stored value back.",
      );
    }
    return false;
  };
  return Object.fromEntries(Object.entries(document).filter(stays));
}
