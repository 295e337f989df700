export interface HorizonError extends Error {
  /** A stable name such as `not_permitted` or `outcome_unknown`. */
  code: string;
  /** Whether nothing was changed and the same request may succeed later. */
  retry: boolean;
  /** In a transaction that one write made fail: its index, and that of the document within it. */
  write?: number;
  document?: number;
}

export interface Observer<T> {
  next?(value: T): void;
  error?(error: HorizonError): void;
  complete?(): void;
}

export type Teardown = (() => void) | { unsubscribe(): void };

export interface Subscription {
  readonly closed: boolean;
  unsubscribe(): void;
  /** Runs `teardown` when this subscription ends, or now if it has ended. */
  add(teardown?: Teardown | null): Subscription;
  remove(teardown: Teardown): void;
}

export interface Subscribe<T> {
  (observer: Observer<T>): Subscription;
  (
    next?: ((value: T) => void) | null,
    error?: ((error: HorizonError) => void) | null,
    complete?: (() => void) | null,
  ): Subscription;
}

/** Emits values of type `T`. Awaiting it gives `Settled`: the first, or all of a batch write. */
export interface Result<T, Settled = T> extends AsyncIterable<T> {
  subscribe: Subscribe<T>;
  forEach(callback: (value: T) => void): Promise<void>;
  then: Promise<Settled>["then"];
  catch: Promise<Settled>["catch"];
  finally: Promise<Settled>["finally"];
}

/** Emits its present value, and then each new one. */
export interface State<T> extends Result<T> {
  readonly value: T;
  getValue(): T;
}

/** Subscribes if it is given an observer, and otherwise gives the result. */
export type Events<T, Source = Result<T>> = (() => Source) & Subscribe<T>;
