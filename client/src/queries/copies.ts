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

const origins = makeRecent<Origin>(50000);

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
export function noteIncluded(row: Row, { collection = "", include }: Partial<Read>): void {
  if (!include) return;
  const isOwn = (name: string) => name !== VERSION && !Object.hasOwn(include, name);
  const origin = { fields: Object.keys(row).filter(isOwn), include };
  for (const name of Object.keys(include)) origins.set(keyFor(collection, row, name), origin);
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
