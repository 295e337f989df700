import type { Outer } from "./conditions";
import type { Query, Selector, Single } from "./queries";
import type { HorizonError, Result } from "./results";
import type { Id, Without } from "./schema";

export type Push<Item> = { $hz_push$: Item[] };
export type Pull<Item> = { $hz_pull$: Item[] };
export type Add = { $hz_add$: number };
export type Now = { $hz_now$: true | [number] };
export type Unset = { $hz_unset$: true };

/** Values of fields that the server works out. */
export interface Operators {
  push<Item>(...items: Item[]): Push<Item>;
  pull<Item>(...items: Item[]): Pull<Item>;
  add(amount: number): Add;
  /** The server's time. It may be moved by a number of seconds. */
  now(seconds?: number): Now;
  /** Removes the field. */
  unset(): Unset;
}

export type Stored<V> = V extends Date
  ? V | Now
  : V extends Uint8Array
    ? Uint8Array | ArrayBuffer
    : V extends object
      ? { [K in keyof V]: Stored<V[K]> }
      : V;
export type Merged<V> = V extends undefined
  ? V | Unset
  : V extends number
    ? V | Add
    : V extends Date | Uint8Array
      ? Stored<V>
      : V extends readonly (infer Item)[]
        ? Stored<V> | Push<Item> | Pull<Item>
        : V extends object
          ? { [K in keyof V]?: Merged<V[K]> }
          : V;
export type IdOf<T> = T extends { id: infer Own } ? Own : Id;
/** With `$hz_v$`, a write succeeds only if the stored document has that version. */
export type Versioned<T> = { id?: IdOf<T>; $hz_v$?: number };
export type Whole<T, Preset = never> = Stored<Without<T, "id" | Preset>> &
  Partial<Stored<Pick<T, Extract<Preset, keyof T>>>> &
  Versioned<T>;
export type Patch<T> = Merged<Without<T, "id">> & Versioned<T>;
export type Named<T> = { id: IdOf<T> };

export type Written<T> = Named<T> & { $hz_v$?: number };
/** The document as this user may read it, or else only its id. */
export type Returned<T> = Written<T> & Partial<T>;
export type Outcomes<Each> = Result<Each | HorizonError, (Each | HorizonError)[]>;
export type BatchResult<T> = Outcomes<Written<T>>;

export interface WriteOptions {
  returning?: boolean;
}

export interface Write<Input, T> {
  (documents: readonly Input[], options: { returning: true }): Outcomes<Returned<T>>;
  (documents: readonly Input[], options?: WriteOptions): BatchResult<T>;
  (document: Input, options: { returning: true }): Result<Returned<T>>;
  (document: Input, options?: WriteOptions): Result<Written<T>>;
}

export interface Collection<T, Preset = never> extends Query<T> {
  find<N extends string = never>(match: Id | Outer<N> | Selector<T, N>): Single<T, T, unknown, N>;
  store: Write<Whole<T, Preset>, T>;
  insert: Write<Whole<T, Preset>, T>;
  replace: Write<Whole<T, Preset> & Named<T>, T>;
  upsert: Write<Patch<T>, T>;
  update: Write<Patch<T> & Named<T>, T>;
  remove(document: IdOf<T> | Written<T>, options?: WriteOptions): Result<Written<T>>;
  removeAll(documents: readonly (IdOf<T> | Written<T>)[], options?: WriteOptions): BatchResult<T>;
}

/** Its result comes with those of the whole transaction. */
export type QueuedWrite<Input> = (given: Input | readonly Input[], options?: WriteOptions) => void;

/** A collection in a transaction. */
export interface Queue<T, Preset = never> {
  store: QueuedWrite<Whole<T, Preset>>;
  insert: QueuedWrite<Whole<T, Preset>>;
  replace: QueuedWrite<Whole<T, Preset> & Named<T>>;
  upsert: QueuedWrite<Patch<T>>;
  update: QueuedWrite<Patch<T> & Named<T>>;
  remove(document: IdOf<T> | Written<T>, options?: WriteOptions): void;
  removeAll(documents: readonly (IdOf<T> | Written<T>)[], options?: WriteOptions): void;
}
