import type { Filter, Outer } from "./conditions";
import type { Result } from "./results";
import type { Field, Id, Path, Untyped, Without } from "./schema";

export type Change<T> =
  | { type: "state"; state: "synced" }
  | { type: "initial" | "add"; new_val: T; old_val?: null; new_offset?: number }
  | { type: "remove"; old_val: T; new_val?: null; old_offset?: number }
  | { type: "change"; old_val: T; new_val: T; old_offset?: number; new_offset?: number };

export interface Readable<Value> {
  fetch(): Result<Value>;
  watch(): Result<Value>;
  /** The same text for equal queries of one client. */
  key(): string;
}

/** Rows, and those included in them, with `$hz_v$`. A row that is cut to some fields has none. */
export type WithVersions<V> = unknown extends V
  ? V
  : V extends readonly unknown[]
    ? { [K in keyof V]: WithVersions<V[K]> }
    : V extends { id: unknown }
      ? { [K in keyof V]: WithVersions<V[K]> } & { $hz_v$?: number }
      : V;

export interface Term<Value, Row> extends Readable<Value> {
  fetch(options: { versions: true }): Result<WithVersions<Value>>;
  fetch(options?: { versions?: boolean }): Result<Value>;
  watch(options: { rawChanges: true; versions?: boolean }): Result<Change<Row>>;
  watch(options: { rawChanges?: false; versions: true }): Result<WithVersions<Value>>;
  watch(options?: { rawChanges?: false; versions?: boolean }): Result<Value>;
}

/** A query that gives `Value`, and takes the fields `Needs` from the row that it is included in. */
export interface Includable<Value, Needs> {
  fetch(): Result<Value>;
  readonly "~needs"?: Needs;
}

export type Includes<T> = { [name: string]: Includable<Untyped, Path<T>> };
export type Included<Spec> = {
  -readonly [K in keyof Spec]: Spec[K] extends Includable<infer Value, unknown> ? Value : never;
};
export type Joined<Row, More> = unknown extends More ? Row : Without<Row, keyof More> & More;

export type Nested<T> = T extends Id ? T : { [K in keyof T]?: Nested<T[K]> };
/** Fields to match. `null` is a visitor's user id, and matches nothing. */
export type Selector<T, Needs extends string = never> = {
  [K in keyof T]?: Nested<T[K]> | Outer<Needs> | null;
};
export type Head<P> = P extends `${infer First}.${string}` ? First : never;
export type Plucked<T, P> = string extends keyof T
  ? T
  : Pick<T, Extract<keyof T, P | "id">> & { [K in Extract<keyof T, Head<P>>]: Nested<T[K]> };

export interface OrderOptions {
  /** Where rows without the field go, whatever the direction. Otherwise they are left out. */
  missing?: "first" | "last";
  ignoreCase?: boolean;
}

// In the queries, `T` is the stored document, `Row` what `pluck` leaves of it, `More` what
// `include` adds, and `Needs` the fields that `outer` has named.

export interface Single<T, Row = T, More = unknown, Needs = never>
  extends Term<Joined<Row, More> | null, Joined<Row, More>> {
  readonly "~needs"?: Needs;
  filter(condition: Filter<T>): this;
  pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Single<T, Plucked<T, P>, More, Needs>;
  include<Spec extends Includes<T>>(queries: Spec): Single<T, Row, More & Included<Spec>, Needs>;
}

export interface Rows<T, Row = T, More = unknown, Needs = never>
  extends Term<Joined<Row, More>[], Joined<Row, More>> {
  readonly "~needs"?: Needs;
  pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Rows<T, Plucked<T, P>, More, Needs>;
  include<Spec extends Includes<T>>(queries: Spec): Rows<T, Row, More & Included<Spec>, Needs>;
}

export interface Page<T, Row = T, More = unknown, Needs = never> extends Rows<T, Row, More, Needs> {
  /** The rows that follow `document` in the query's `order`. */
  after(document: Partial<Joined<T, More>>): this;
  pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Page<T, Plucked<T, P>, More, Needs>;
  include<Spec extends Includes<T>>(queries: Spec): Page<T, Row, More & Included<Spec>, Needs>;
}

export interface Total<Value, Needs = never> extends Readable<Value> {
  readonly "~needs"?: Needs;
}

export interface Aggregates<T, Needs = never> {
  filter(condition: Filter<T>): this;
  count(): Total<number, Needs>;
  sum(field: Path<T>): Total<number, Needs>;
  avg(field: Path<T>): Total<number | null, Needs>;
  min<K extends Field<T>>(field: K): Total<NonNullable<T[K]> | null, Needs>;
  min(field: Path<T>): Total<unknown, Needs>;
  max<K extends Field<T>>(field: K): Total<NonNullable<T[K]> | null, Needs>;
  max(field: Path<T>): Total<unknown, Needs>;
}

export interface Query<T, Row = T, More = unknown, Needs = never>
  extends Page<T, Row, More, Needs>,
    Aggregates<T, Needs> {
  findAll<N extends string = never>(
    match: Id | Outer<N> | Selector<T, N>,
  ): Query<T, Row, More, Needs | N>;
  findAll<N extends string = never>(
    ...matches: (Id | Outer<N> | Selector<T, N>)[]
  ): Rows<T, Row, More, Needs | N> & Aggregates<T, Needs | N>;
  order(
    fields: Field<T> | readonly (Field<T> | readonly [Field<T>, ...string[]])[],
    direction?: "ascending" | "descending",
    options?: OrderOptions,
  ): Query<T, Row, More, Needs>;
  above<N extends string = never>(
    start: Selector<T, N>,
    bound?: "closed" | "open",
  ): Query<T, Row, More, Needs | N>;
  below<N extends string = never>(
    end: Selector<T, N>,
    bound?: "open" | "closed",
  ): Query<T, Row, More, Needs | N>;
  limit(rows: number): Page<T, Row, More, Needs>;
  pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Query<T, Plucked<T, P>, More, Needs>;
  include<Spec extends Includes<T>>(queries: Spec): Query<T, Row, More & Included<Spec>, Needs>;
}

export interface RxObservable<T> {
  subscribe: unknown;
  forEach(next: (value: T) => void, ...rest: Untyped): unknown;
}

/** The value of `aggregate(spec)`: the spec with each query, observable and promise resolved. */
export type Combined<Spec> =
  Spec extends Includable<infer Value, unknown>
    ? Value
    : Spec extends Result<infer Value, Untyped>
      ? Value
      : Spec extends RxObservable<infer Value>
        ? Value
        : Spec extends PromiseLike<infer Value>
          ? Value
          : Spec extends string | number | boolean | null | Date | ArrayBuffer | Uint8Array
            ? Spec
            : { -readonly [K in keyof Spec]: Combined<Spec[K]> };
