// The chain of methods that describes a read. Each step gives a new query.

import type { Untyped } from "../types/schema";
import { encode, isObject, mapFields, type Row } from "../values";
import { checkArguments, selector, takeOptions } from "./arguments";
import { cursorOf, type Read } from "./present";
import { type Context, makeReads } from "./reads";

export const NARROWING = ["findAll", "order", "above", "below", "limit"];
const AGGREGATES = ["count", "sum", "avg", "min", "max"];
const READ = "~read";

const without = (name: string) => NARROWING.filter((other) => other !== name);

/** `allowed` names which of `find` and NARROWING may come next. */
export function makeQuery(context: Context, read: Read, allowed: string[]): Row {
  function check(name: string, values: unknown[], most: number, fits = allowed.includes(name)) {
    if (!fits) throw new Error(`${name} cannot be called on the current query`);
    const repeats = name === "filter" || name === "include";
    if (!repeats && (name === "findAll" ? "find_all" : name) in read) {
      throw new Error(`${name} has already been called on this query`);
    }
    if (most) checkArguments(name, values, most);
    else if (values.length) throw new Error(`${name} takes no arguments`);
  }
  const extend = (more: Partial<Read>, next = allowed) =>
    makeQuery(context, { ...read, ...more }, next);
  const wire = (value: unknown) => encode(value, "query");
  const bound =
    (name: string, usual: string) =>
    (...values: unknown[]) => {
      check(name, values, 2);
      return extend({ [name]: [wire(values[0]), wire(values[1] ?? usual)] }, without(name));
    };

  const query: Row = {
    ...makeReads(context, read),
    find(...values: unknown[]) {
      check("find", values, 1);
      return extend({ find: wire(selector(values[0])) }, []);
    },
    findAll(...values: unknown[]) {
      check("findAll", values, 100);
      const next = values.length === 1 ? without("findAll") : [];
      return extend({ find_all: values.map(selector).map(wire) }, next);
    },
    filter(...values: unknown[]) {
      // After `limit` it would read as a filter on the page, and the server filters first.
      check("filter", values, 1, !read.aggregate && read.limit === undefined);
      if (typeof values[0] === "function") {
        throw new Error("filter takes a condition such as {done: false}, not a function");
      }
      const filter = wire(values[0]);
      return extend({ filter: "filter" in read ? { $hz_and$: [read.filter, filter] } : filter });
    },
    order(...values: unknown[]) {
      const options = takeOptions(values, 2, ["missing", "ignoreCase"]);
      const more = Object.keys(options).length ? [options] : [];
      if (more.length) values[1] ??= "ascending";
      check("order", values, 2);
      const order = [[values[0]].flat(), values[1] ?? "ascending", ...more];
      return extend({ order: order.map(wire) as Read["order"] }, without("order"));
    },
    above: bound("above", "closed"),
    below: bound("below", "open"),
    limit(...values: unknown[]) {
      check("limit", values, 1);
      return extend({ limit: wire(values[0]) }, []);
    },
    after(...values: Untyped[]) {
      check("after", values, 1, read.order !== undefined);
      return extend({ after: encode(cursorOf(read, values[0]), "call") });
    },
    pluck(...values: unknown[]) {
      check("pluck", values.flat(), 100, !read.aggregate);
      const next = allowed.filter((name) => name !== "find");
      return extend({ pluck: values.flat().map(wire) }, next);
    },
    include(...values: Untyped[]) {
      check("include", values, 1, !read.aggregate);
      const [queries] = values;
      if (!isObject(queries) || queries[READ]) {
        throw new Error("include takes an object of queries, as in include({author: query})");
      }
      const reads = mapFields(queries, (inner, name) => {
        if (inner?.[READ]) return inner[READ]();
        throw new Error(`The field "${name}" of include must be a query, without fetch or watch`);
      });
      return extend({ include: { ...read.include, ...reads } });
    },
    [READ]: () => read,
  };
  for (const name of AGGREGATES) {
    query[name] = (...values: unknown[]) => {
      const clashing = ["find", "order", "limit", "pluck", "include", "aggregate"];
      check(name, values, name === "count" ? 0 : 1, !clashing.some((key) => key in read));
      return extend({ aggregate: [name, ...values.map(wire)] }, []);
    };
  }
  return query;
}
