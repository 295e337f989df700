// src/react.ts
import {
  createContext,
  createElement,
  useCallback,
  useContext,
  useMemo,
  useState,
  useSyncExternalStore
} from "react";
var LOADING = { data: void 0, error: void 0, loading: true };
var IDLE = { ...LOADING, loading: false };
var watches = /* @__PURE__ */ new Map();
var era = 0;
function onUserLeft(client, listener) {
  let last;
  return client.userId((id) => {
    const left = last !== void 0 && last !== null && JSON.stringify(last) !== JSON.stringify(id);
    last = id;
    if (left) listener();
  });
}
function share(key, watch, client, listener) {
  const shared = watches.get(key) ?? { state: LOADING, listeners: /* @__PURE__ */ new Set() };
  watches.set(key, shared);
  shared.listeners.add(listener);
  function show(data, error, loading = false) {
    shared.state = { data, error, loading };
    for (const each of [...shared.listeners]) each();
  }
  function start() {
    if (shared.subscription && !shared.subscription.closed) return;
    shared.subscription = watch().subscribe(show, (error) => show(void 0, error));
  }
  if (client && key !== client.me().key()) {
    shared.leaving ??= onUserLeft(client, () => {
      era++;
      shared.subscription?.unsubscribe();
      show(void 0, void 0, true);
      start();
    });
  }
  let isNew = false;
  const retrying = client?.onReady(() => isNew && start());
  isNew = true;
  if (!shared.state.error) start();
  return () => {
    retrying?.unsubscribe();
    shared.listeners.delete(listener);
    setTimeout(() => {
      if (shared.listeners.size || watches.get(key) !== shared) return;
      watches.delete(key);
      shared.leaving?.unsubscribe();
      shared.subscription?.unsubscribe();
    });
  };
}
var Context = createContext(null);
function HorizonProvider(props) {
  return createElement(Context.Provider, { value: props.client }, props.children);
}
function useHorizon() {
  const client = useContext(Context);
  if (!client) throw new Error("Wrap the app in <HorizonProvider client={Horizon()}>.");
  return client;
}
function useQuery(query, { keepPrevious = false, versions = false } = {}) {
  if (query && typeof query.key !== "function") {
    throw new Error("useQuery takes a query, without fetch() or watch().");
  }
  const client = useContext(Context);
  const key = query ? query.key() + (versions ? " versions" : "") : "";
  const term = query;
  const watch = () => versions ? term.watch({ versions }) : term.watch();
  const subscribe = useCallback(
    (listener) => query ? share(key, watch, client, listener) : () => {
    },
    [key, client]
  );
  const atFirst = () => key ? LOADING : IDLE;
  const read = () => watches.get(key)?.state ?? atFirst();
  const state = useSyncExternalStore(subscribe, read, atFirst);
  const [previous, setPrevious] = useState({ state, era });
  if (keepPrevious && !state.loading && state !== previous.state) setPrevious({ state, era });
  const kept = keepPrevious && state.loading && previous.era === era ? previous.state.data : void 0;
  return useMemo(() => kept === void 0 ? state : { ...state, data: kept }, [state, kept]);
}
function useEvents(listen, read, onServer) {
  const subscribe = useCallback((listener) => listen(listener).unsubscribe, [listen]);
  return useSyncExternalStore(subscribe, read, () => onServer);
}
function useUser() {
  const client = useHorizon();
  const state = useQuery(client.me());
  const ended = useEvents(client.loginEnded, () => client.loginEnded().value, false);
  const login = useEvents(client.loginDetails, () => client.loginDetails().value, null);
  return useMemo(() => ({ ...state, ended, login }), [state, ended, login]);
}
function useStatus() {
  const client = useHorizon();
  return useEvents(client.status, () => client.status().value.type, "unconnected");
}
export {
  HorizonProvider,
  useHorizon,
  useQuery,
  useStatus,
  useUser
};
//# sourceMappingURL=react.mjs.map
