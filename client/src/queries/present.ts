// What the app sees of the rows of a read.

import type { Untyped } from "../types/schema";
import { decode, mapFields, type Row, VERSION, type Wire } from "../values";
import { noteIncluded } from "./copies";

/** The options of a read, as they are sent. */
export interface Read {
  collection: string;
  find?: Row;
  find_all?: Row[];
  filter?: Wire;
  order?: [(string | string[])[], string, { missing?: string; ignoreCase?: boolean }?];
  above?: [Row, string];
  below?: [Row, string];
  after?: Row;
  limit?: number;
  pluck?: string[];
  aggregate?: string[];
  include?: Record<string, Read>;
}

/** What `after` needs of a row. The rest is of no use to the server, and may be large. */
export function cursorOf({ order }: Read, row: Row): Row {
  const names = ["id", ...(order?.[0] ?? []).map((field) => [field].flat()[0] as string)];
  return Object.fromEntries(names.map((name) => [name, row[name]]));
}

// What has not changed stays the same object, also in an included field, which lets a UI skip it.
const decoded = new WeakMap<object, Untyped>();

function once(wire: object, make: () => Untyped): Untyped {
  if (!decoded.has(wire)) decoded.set(wire, make());
  return decoded.get(wire);
}

function included(value: Wire, read: Read, versions?: boolean): Untyped {
  if (read.aggregate || !value) return decode(value);
  if (read.find) return documentOf(value, read, versions);
  return once(value, () => value.map((row: Row) => documentOf(row, read, versions)));
}

export const documentOf = (row: Row, read: Partial<Read> = {}, versions?: boolean): Untyped =>
  once(row, () => {
    const { include = {} } = read;
    noteIncluded(row, read);
    const document = mapFields(row, (value, name) =>
      Object.hasOwn(include, name)
        ? included(value, include[name] as Read, versions)
        : decode(value),
    );
    if (!versions) delete document[VERSION];
    return document;
  });

/** A bare value, one document or an array of them. */
export function present(read: Read, rows: Row[], versions?: boolean): Untyped {
  const documents = rows.map((row) => documentOf(row, read, versions));
  if (read.aggregate) return documents[0]?.value ?? null;
  return read.find ? (documents[0] ?? null) : documents;
}
