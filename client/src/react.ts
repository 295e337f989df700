// `horizon-py/react`. It uses only the client's public API, and bundles none of it.

import type {
  Client,
  CurrentUser,
  HorizonError,
  LoginDetails,
  Readable,
  Result,
  Status,
  Subscription,
  Term,
  WithVersions,
} from "horizon-py";
import {
  createContext,
  createElement,
  type ReactElement,
  type ReactNode,
  useCallback,
  useContext,
  useMemo,
  useState,
  useSyncExternalStore,
} from "react";

/** `data` is undefined while loading, after an error, and without a query. */
export interface QueryState<Value> {
  data: Value | undefined;
  error: HorizonError | undefined;
  loading: boolean;
}

export interface UserState extends QueryState<CurrentUser | null> {
  /** Whether the login has ended against the user's will, so that writes fail. */
  ended: boolean;
  /** The username and verified address, if there is either. */
  login: LoginDetails | null;
}

export interface QueryOptions {
  /** While a changed query loads, `data` stays that of the one before. */
  keepPrevious?: boolean;
  /** Keep `$hz_v$` in the rows. Not for `hz.aggregate` or `hz.me()`. */
  versions?: boolean;
}

type Nothing = false | null | undefined | "" | 0;

const LOADING = { data: undefined, error: undefined, loading: true };
const IDLE = { ...LOADING, loading: false };

/** One watch, and the components that show it. */
interface Shared {
  state: QueryState<unknown>;
  listeners: Set<() => void>;
  subscription?: Subscription;
  leaving?: Subscription;
}

const watches = new Map<string, Shared>();
/** Rises when a user's rows are dropped, so that `keepPrevious` drops them too. */
let era = 0;

function onUserLeft(client: Client, listener: () => void): Subscription {
  let last: unknown;
  return client.userId((id) => {
    const left = last !== undefined && last !== null && JSON.stringify(last) !== JSON.stringify(id);
    last = id;
    if (left) listener();
  });
}

function share(
  key: string,
  watch: () => Result<unknown>,
  client: Client | null,
  listener: () => void,
) {
  const shared: Shared = watches.get(key) ?? { state: LOADING, listeners: new Set() };
  watches.set(key, shared);
  shared.listeners.add(listener);

  function show(data: unknown, error?: HorizonError, loading = false): void {
    shared.state = { data, error, loading };
    for (const each of [...shared.listeners]) each();
  }

  function start(): void {
    if (shared.subscription && !shared.subscription.closed) return;
    shared.subscription = watch().subscribe(show, (error) => show(undefined, error));
  }

  // The next user's rows may be long in coming, as after a logout offline. `me` sees to itself.
  if (client && key !== client.me().key()) {
    shared.leaving ??= onUserLeft(client, () => {
      era++;
      shared.subscription?.unsubscribe();
      show(undefined, undefined, true);
      start();
    });
  }

  // A watch that was refused is tried again on each new connection, which may be another user's.
  // It is not tried for each new component, or one that shows the error could mount for ever.
  let isNew = false;
  const retrying = client?.onReady(() => isNew && start());
  isNew = true;
  if (!shared.state.error) start();

  return () => {
    retrying?.unsubscribe();
    shared.listeners.delete(listener);
    // Not at once: StrictMode, or the next page, may be about to subscribe again.
    setTimeout(() => {
      if (shared.listeners.size || watches.get(key) !== shared) return;
      watches.delete(key);
      shared.leaving?.unsubscribe();
      shared.subscription?.unsubscribe();
    });
  };
}

const Context = createContext<Client | null>(null);

/** Make the client once, outside any component. */
export function HorizonProvider(props: { client: Client; children?: ReactNode }): ReactElement {
  return createElement(Context.Provider, { value: props.client }, props.children);
}

export function useHorizon(): Client {
  const client = useContext(Context);
  if (!client) throw new Error("Wrap the app in <HorizonProvider client={Horizon()}>.");
  return client;
}

/** Watches the query for as long as the component shows. A falsy value watches nothing. */
export function useQuery<Value>(
  query: Readable<Value> | Nothing,
  options: QueryOptions & { versions: true },
): QueryState<WithVersions<Value>>;
export function useQuery<Value>(
  query: Readable<Value> | Nothing,
  options?: QueryOptions,
): QueryState<Value>;
export function useQuery<Value>(
  query: Readable<Value> | Nothing,
  { keepPrevious = false, versions = false }: QueryOptions = {},
): QueryState<Value> {
  if (query && typeof query.key !== "function") {
    throw new Error("useQuery takes a query, without fetch() or watch().");
  }
  const client = useContext(Context);
  const key = query ? query.key() + (versions ? " versions" : "") : "";
  const term = query as Term<Value, unknown>;
  const watch = () => (versions ? term.watch({ versions }) : term.watch());
  // biome-ignore lint/correctness/useExhaustiveDependencies: the key stands for the query
  const subscribe = useCallback(
    (listener: () => void) => (query ? share(key, watch, client, listener) : () => {}),
    [key, client],
  );
  const atFirst = () => (key ? LOADING : IDLE);
  const read = () => (watches.get(key)?.state ?? atFirst()) as QueryState<Value>;
  const state = useSyncExternalStore(subscribe, read, atFirst);

  const [previous, setPrevious] = useState({ state, era });
  if (keepPrevious && !state.loading && state !== previous.state) setPrevious({ state, era });
  const kept =
    keepPrevious && state.loading && previous.era === era ? previous.state.data : undefined;
  return useMemo(() => (kept === undefined ? state : { ...state, data: kept }), [state, kept]);
}

function useEvents<Value>(
  listen: (listener: () => void) => Subscription,
  read: () => Value,
  onServer: Value,
): Value {
  const subscribe = useCallback((listener: () => void) => listen(listener).unsubscribe, [listen]);
  return useSyncExternalStore(subscribe, read, () => onServer);
}

/** `hz.me()`: `data` is the user's document, or `null` while nobody is logged in. */
export function useUser(): UserState {
  const client = useHorizon();
  const state = useQuery(client.me());
  const ended = useEvents(client.loginEnded, () => client.loginEnded().value, false);
  const login = useEvents(client.loginDetails, () => client.loginDetails().value, null);
  return useMemo(() => ({ ...state, ended, login }), [state, ended, login]);
}

export function useStatus(): Status["type"] {
  const client = useHorizon();
  return useEvents(client.status, () => client.status().value.type, "unconnected");
}
