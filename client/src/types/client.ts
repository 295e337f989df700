import type { Tests } from "./conditions";
import type { Combined, Readable, Term } from "./queries";
import type { Events, HorizonError, Result, State } from "./results";
import type { AnyDocument, Collections, Functions, Id, Presets, Untyped } from "./schema";
import type { Collection, Operators, Queue } from "./writes";

export interface Status {
  type: "unconnected" | "ready" | "error" | "disconnected";
}

export type StatusEvents = Events<Status>;

export interface User extends AnyDocument {
  id: string;
  groups: string[];
}

/** A document of `users`, with the shape that the schema gives it. */
export type CurrentUser = Collections extends { users: infer Shaped }
  ? string extends keyof Shaped
    ? User & Shaped
    : Pick<User, "id" | "groups"> & Shaped
  : User;

export interface Account {
  id: string;
  provider: "password";
  token: string;
}

/** What rules know as `login('name')` and `login('email')`. */
export interface LoginDetails {
  name?: string | null;
  email?: string | null;
}

/** The calls that concern who the user is. */
export interface Logins {
  hasAuthToken(): boolean;
  authEndpoint(provider: string): Result<string>;
  signup(username: string, password: string): Result<Account>;
  login(username: string, password: string): Result<Account>;
  /** Takes effect here at once. The promise, which never fails, waits for the server's answer. */
  logout(): Promise<void>;
  changePassword(oldPassword: string, newPassword: string): Result<Account>;
  requestReset(username: string): Result<void>;
  resetPassword(code: string, newPassword: string): Result<Account>;
  requestVerification(): Result<void>;
  verifyEmail(code: string): Result<{ email: string }>;
}

/** Once `hz types` has declared the names, any other name needs a type argument. */
export type Undeclared<Fallback> = [keyof Collections] extends [never] ? Fallback : never;

export interface Call {
  <Name extends keyof Functions>(
    name: Name,
    ...args: Functions[Name] extends { args: infer Args }
      ? Record<never, never> extends Args
        ? [args?: Args]
        : [args: Args]
      : never
  ): Result<Functions[Name] extends { result: infer Value } ? Value : never>;
  <Value = [keyof Functions] extends [never] ? Untyped : never>(
    name: [NoInfer<Value>] extends [never] ? never : string,
    args?: object,
  ): Result<NoInfer<Value>>;
}

/** Queues the writes of a transaction. It is used as the client is. */
export interface Transaction {
  <Name extends keyof Collections>(
    collection: Name,
  ): Queue<Collections[Name], Name extends keyof Presets ? Presets[Name] : never>;
  <T extends object = Undeclared<AnyDocument>>(
    collection: [T] extends [never] ? keyof Collections : string,
  ): Queue<T>;
}

export interface Client extends Logins {
  <Name extends keyof Collections>(
    collection: Name,
  ): Collection<Collections[Name], Name extends keyof Presets ? Presets[Name] : never>;
  <T extends object = Undeclared<AnyDocument>>(
    collection: [T] extends [never] ? keyof Collections : string,
  ): Collection<T>;
  /** Runs a function on the server. It is sent at most once. */
  call: Call;
  /** Applies all the writes that `build` queues, or none. Gives the result of each, in order. */
  transaction<Results extends unknown[] = Untyped[]>(
    build: (tx: Transaction) => unknown,
  ): Result<NoInfer<Results>>;
  connect(onError?: (error: HorizonError) => void): void;
  disconnect(): void;
  status: Events<Status, State<Status>>;
  onReady: StatusEvents;
  onDisconnected: StatusEvents;
  onSocketError: StatusEvents;
  /** `null` for a visitor. `undefined` until the server has said, and again from a change of user. */
  userId: Events<Id | null | undefined, State<Id | null | undefined>>;
  /** Whether the login has ended against the user's will, so that writes fail. */
  loginEnded: Events<boolean, State<boolean>>;
  /** The username and verified address as of the last connection, or `null` without either. */
  loginDetails: Events<LoginDetails | null, State<LoginDetails | null>>;
  onLoginEnded: Events<true>;
  currentUser<T = CurrentUser>(): Term<T | null, T>;
  /** The user's document, or `null` while nobody is logged in. Its watch outlives logouts. */
  me<T = CurrentUser>(): Readable<T | null>;
  aggregate<const Spec>(spec: Spec): Readable<Combined<Spec>>;
  model<Args extends unknown[], const Spec>(
    describe: (...args: Args) => Spec,
  ): (...args: Args) => Readable<Combined<Spec>>;
}

/** Gives a token of an identity provider, or nothing if nobody is logged in there. */
export type TokenSource = () => string | null | undefined | PromiseLike<string | null | undefined>;

/** Keeps logins between launches, as `localStorage` and React Native's AsyncStorage do. */
export interface LoginStorage {
  getItem(key: string): string | null | undefined | PromiseLike<string | null | undefined>;
  setItem(key: string, value: string): unknown;
  removeItem(key: string): unknown;
}

export interface Options {
  host?: string;
  secure?: boolean;
  path?: string;
  lazyWrites?: boolean;
  authType?:
    | "unauthenticated"
    | "anonymous"
    | "token"
    | { token: string | TokenSource; storeLocally?: boolean };
  /** Where the login is kept, if not in `localStorage`. */
  storage?: LoginStorage;
  /** Show this client's writes in its watches before the server has answered. */
  optimistic?: boolean;
  /** Seconds between checks that the server still answers. */
  keepalive?: number;
  WebSocketCtor?: new (url: string, protocol: string) => unknown;
}

export interface HorizonConstructor extends Tests, Operators {
  (options?: Options): Client;
  new (options?: Options): Client;
  clearAuthTokens(): void;
}
