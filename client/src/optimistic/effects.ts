// What a write makes of a document, as the server works it out.

import { encode, isObject, mapFields, type Row, VERSION, type Wire } from "../values";
import { lookup } from "./order";
import { same } from "./selection";

/** `given` laid over `stored`. Objects merge; all else replaces. */
function merge(stored: Wire, given: Wire, now: number): Wire {
  if (Array.isArray(given)) return given.map((item) => merge(undefined, item, now));
  if (!isObject(given)) return given;
  const { $hz_now$, $hz_unset$, $hz_add$, $hz_push$, $hz_pull$ } = given;
  if ($hz_now$) {
    const time = new Date(now + ($hz_now$[0] ?? 0) * 1000);
    // The server refuses what is no time.
    return Number.isNaN(+time) ? stored : encode(time, "document");
  }
  if ($hz_unset$) return undefined;
  // The server refuses an operator on a value of another type.
  if ($hz_add$ !== undefined)
    return typeof (stored ?? 0) === "number" ? (stored ?? 0) + $hz_add$ : stored;
  if ($hz_push$) {
    const items = stored ?? [];
    return Array.isArray(items) ? items.concat(merge(undefined, $hz_push$, now)) : stored;
  }
  if ($hz_pull$) {
    const stays = (item: Wire) => ![$hz_pull$].flat().some((other) => same(other, item));
    return Array.isArray(stored) ? stored.filter(stays) : stored;
  }
  const changed = mapFields(given, (value, name) => merge(lookup(stored, [name]), value, now));
  const fields = Object.entries({ ...(isObject(stored) && stored), ...changed });
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}

/** Gives the document after the write, or `undefined` for none. */
export type Effect = (stored: Row | undefined, given: Row) => Row | undefined;

/** `now` is in milliseconds. */
export function effectOf(verb: string, now: number): Effect {
  return (stored, given) => {
    if (verb === "remove") return undefined;
    if (verb === "insert" && stored) return stored;
    if (verb === "update" && !stored) return undefined;
    const base = verb === "update" || verb === "upsert" ? stored : undefined;
    // It keeps the version that it was worked out from, which tells which writes it has had.
    return { ...merge(base, given, now), [VERSION]: stored?.[VERSION] };
  };
}
