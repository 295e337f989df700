// Where a browser keeps its login for one server, and how its tabs agree on it.

/** A login, or with neither `token` nor `ended`, the lack of one. */
export interface Login {
  token?: string;
  /** What renews the token. */
  key?: string;
  /** The last login ended against the user's will. */
  ended?: true;
  /** The token is the app's own, was in the page's address, or was under the stock client's key. */
  from?: "app" | "address" | "stock";
  /** What to go back to if a token from the address is refused. */
  fallback?: Login;
  /** The stock client's token was not this server's, and is left for the one whose it is. */
  passedOver?: true;
}

export interface LoginStore {
  get(): Login;
  set(login: Login): void;
  /** Calls `changed` when another tab or client may have set it. Returns what stops that. */
  listen(changed: () => void): () => void;
  /** Logins that were dropped here, and that the server has yet to end. */
  logouts(update?: (logins: Login[]) => Login[]): Login[];
  /** For a store that must be read first: starts that, and gives a promise while it lasts. */
  load?(): Promise<void> | undefined;
  /** The name of the lock under which tabs change it, if they share it. */
  name?: string;
}

/** The stock client's key, which holds a token for each path and knows nothing of hosts. */
const STOCK = "horizon-jwt";
export const LOGIN = "horizon-login ";
export const LOGOUTS = "horizon-logouts ";

// The `storage` event reaches only other pages.
const clientsOfThisPage = new Set<() => void>();

export function browserStorage(): Storage | undefined {
  try {
    return globalThis.window?.localStorage;
  } catch {
    // The browser's settings forbid it.
    return undefined;
  }
}

export function parseEntry<T extends object>(text?: string | null): T | undefined {
  try {
    const value = JSON.parse(text ?? "");
    return value && typeof value === "object" ? value : undefined;
  } catch {
    // Nothing is there, or something else wrote there.
    return undefined;
  }
}

export function clearLogins(): void {
  const storage = browserStorage();
  for (const name of Object.keys(storage ?? {})) {
    if (name === STOCK || name.startsWith(LOGIN)) storage?.removeItem(name);
  }
}

export function memoryStore(): LoginStore {
  let login: Login = {};
  let logouts: Login[] = [];
  return {
    get: () => login,
    set(next) {
      login = next;
    },
    listen: () => () => {},
    logouts(update) {
      if (update) logouts = update(logouts);
      return logouts;
    },
  };
}

export function sharedStore(base: string, path: string): LoginStore {
  const storage = browserStorage();
  if (!storage) return memoryStore();
  const name = LOGIN + base;
  // What storage would not take, being full or read-only. It lasts as long as the page.
  const unsaved = new Map<string, object>();

  function read<T extends object>(entry: string): T | undefined {
    try {
      return (unsaved.get(entry) as T | undefined) ?? parseEntry(storage?.getItem(entry));
    } catch {
      // The browser's settings forbid it.
      return undefined;
    }
  }

  function write(entry: string, value: object): void {
    try {
      storage?.setItem(entry, JSON.stringify(value));
      unsaved.delete(entry);
    } catch {
      unsaved.set(entry, value);
    }
  }

  const stockTokens = () => read<Record<string, string | undefined>>(STOCK) ?? {};

  function inherited(): Login {
    const token = stockTokens()[path];
    const isOfAnotherServer = (entry: string) =>
      entry.startsWith(LOGIN) && read<Login>(entry)?.token === token;
    const isFree = token && !Object.keys(storage ?? {}).some(isOfAnotherServer);
    return isFree ? { token, from: "stock" } : {};
  }

  const get = () => read<Login>(name) ?? inherited();

  return {
    name,
    get,
    set(login) {
      const before = get();
      const tokens = stockTokens();
      // The stock client finds the token too, unless that place has another server's.
      const isOurs = !tokens[path] || tokens[path] === before.token;
      write(name, login);
      if (isOurs && !login.passedOver) write(STOCK, { ...tokens, [path]: login.token });
      for (const changed of clientsOfThisPage) queueMicrotask(changed);
    },
    listen(changed) {
      // `clearAuthTokens` removes the entry, and leaves open connections their user.
      const ifStored = () => read(name) && changed();
      const onStorage = ({ key }: StorageEvent) => key === name && ifStored();
      clientsOfThisPage.add(ifStored);
      addEventListener("storage", onStorage);
      // A page in the back-forward cache hears nothing.
      addEventListener("pageshow", ifStored);
      return () => {
        clientsOfThisPage.delete(ifStored);
        removeEventListener("storage", onStorage);
        removeEventListener("pageshow", ifStored);
      };
    },
    logouts(update) {
      const stored = read(LOGOUTS + base);
      const logins = Array.isArray(stored) ? stored : [];
      if (!update) return logins;
      const left = update(logins);
      write(LOGOUTS + base, left);
      if (!left.length) storage.removeItem(LOGOUTS + base);
      return left;
    },
  };
}

/** For a client that was given its token: it tells the others, and follows only their logouts. */
export function pinnedStore(shared: LoginStore): LoginStore {
  const own = memoryStore();
  return {
    ...shared,
    get: own.get,
    set(login) {
      // A token that is refused must not end the login of somebody else.
      if (login.token || shared.get().token === own.get().token) shared.set(login);
      own.set(login);
    },
    listen: (changed) =>
      shared.listen(() => {
        const login = shared.get();
        if (own.get().from !== "app" || !(login.token || login.ended)) own.set(login);
        changed();
      }),
  };
}
