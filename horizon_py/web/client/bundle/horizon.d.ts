export interface Status {
    type: "unconnected" | "ready" | "error" | "disconnected";
}
export type StatusEvents = Events<Status>;
export interface User extends AnyDocument {
    id: string;
    groups: string[];
}
/** A document of `users`, with the shape that the schema gives it. */
export type CurrentUser = Collections extends {
    users: infer Shaped;
} ? string extends keyof Shaped ? User & Shaped : Pick<User, "id" | "groups"> & Shaped : User;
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
    verifyEmail(code: string): Result<{
        email: string;
    }>;
}
/** Once `hz types` has declared the names, any other name needs a type argument. */
export type Undeclared<Fallback> = [keyof Collections] extends [never] ? Fallback : never;
export interface Call {
    <Name extends keyof Functions>(name: Name, ...args: Functions[Name] extends {
        args: infer Args;
    } ? Record<never, never> extends Args ? [args?: Args] : [args: Args] : never): Result<Functions[Name] extends {
        result: infer Value;
    } ? Value : never>;
    <Value = [keyof Functions] extends [never] ? Untyped : never>(name: [NoInfer<Value>] extends [never] ? never : string, args?: object): Result<NoInfer<Value>>;
}
/** Queues the writes of a transaction. It is used as the client is. */
export interface Transaction {
    <Name extends keyof Collections>(collection: Name): Queue<Collections[Name], Name extends keyof Presets ? Presets[Name] : never>;
    <T extends object = Undeclared<AnyDocument>>(collection: [T] extends [never] ? keyof Collections : string): Queue<T>;
}
export interface Client extends Logins {
    <Name extends keyof Collections>(collection: Name): Collection<Collections[Name], Name extends keyof Presets ? Presets[Name] : never>;
    <T extends object = Undeclared<AnyDocument>>(collection: [T] extends [never] ? keyof Collections : string): Collection<T>;
    /** Runs a function on the server. It is sent at most once. */
    call: Call;
    /** Applies all the writes that `build` queues, or none. Gives the result of each, in order. */
    transaction<Results extends unknown[] = Untyped[]>(build: (tx: Transaction) => unknown): Result<NoInfer<Results>>;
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
    model<Args extends unknown[], const Spec>(describe: (...args: Args) => Spec): (...args: Args) => Readable<Combined<Spec>>;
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
    authType?: "unauthenticated" | "anonymous" | "token" | {
        token: string | TokenSource;
        storeLocally?: boolean;
    };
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
/** A test that suits a field of type `V`. */
export type Test<V> = {
    readonly "~test": V;
};
export type TextTest = {
    readonly "~text": true;
};
/** `and`, `or` or `not` of parts. */
export type Logic<Part> = {
    readonly "~logic": Part;
};
export type Contains<Item> = {
    readonly "~contains": Item;
};
/** A field of the row that a query is included in. */
export type Outer<Name extends string = string> = {
    readonly "~outer": Name;
};
/** Another field of the same document. */
export type OtherField = {
    readonly "~field": true;
};
export type Operand<V> = V extends Outer | OtherField ? never : V extends Now ? Date : V extends null ? never : V;
/** What a field of type `V` may be matched with. */
export type Match<V> = V | Outer | OtherField | Test<V> | {
    readonly "~logic": Match<V>;
} | (V extends string ? TextTest : V extends readonly (infer Item)[] ? {
    readonly "~contains": Match<Item>;
} : V extends Id ? never : {
    [K in keyof V]?: Match<NonNullable<V[K]>>;
});
/** A condition on documents of type `T`. */
export type Filter<T> = string extends keyof T ? {
    [field: string]: Untyped;
} : ({
    [K in keyof T]?: Match<NonNullable<T[K]>> | null;
} & {
    [P in Exclude<Path<T>, keyof T>]?: unknown;
}) | {
    readonly "~logic": Filter<T>;
};
export type Comparison = <const V extends Id | Now | Outer | OtherField>(bound: V) => Test<Operand<V>>;
/** The tests of `filter`. */
export interface Tests {
    and<Part = Untyped>(...parts: NoInfer<Part>[]): Logic<Part>;
    or<Part = Untyped>(...parts: NoInfer<Part>[]): Logic<Part>;
    not<Part = Untyped>(part: NoInfer<Part>): Logic<Part>;
    /** Matches one of the options. Without any, matches a field that is not missing. */
    any<Part = Untyped>(...options: NoInfer<Part>[]): Logic<Part>;
    ne<const V>(value: V): Test<Operand<V>>;
    gt: Comparison;
    gte: Comparison;
    lt: Comparison;
    lte: Comparison;
    oneOf<const V = never>(values: readonly V[] | Outer): Test<Operand<V>>;
    /** An array with an item that matches. */
    contains<Item = Untyped>(item: NoInfer<Item>): Contains<Item>;
    /** `%` is any text, and `_` any character. */
    like(pattern: string | Outer): TextTest;
    ilike(pattern: string | Outer): TextTest;
    /** A regular expression in RE2's syntax. */
    matches(pattern: string): TextTest;
    /** Absent or null. */
    missing(): Test<never>;
    field(path: string): OtherField;
    outer<Name extends string>(path: Name): Outer<Name>;
    /** Text in which `%`, `_` and `\` stand for themselves, for `like` and `ilike`. */
    escapeLike(text: string): string;
}
export type Change<T> = {
    type: "state";
    state: "synced";
} | {
    type: "initial" | "add";
    new_val: T;
    old_val?: null;
    new_offset?: number;
} | {
    type: "remove";
    old_val: T;
    new_val?: null;
    old_offset?: number;
} | {
    type: "change";
    old_val: T;
    new_val: T;
    old_offset?: number;
    new_offset?: number;
};
export interface Readable<Value> {
    fetch(): Result<Value>;
    watch(): Result<Value>;
    /** The same text for equal queries of one client. */
    key(): string;
}
/** Rows, and those included in them, with `$hz_v$`. A row that is cut to some fields has none. */
export type WithVersions<V> = unknown extends V ? V : V extends readonly unknown[] ? {
    [K in keyof V]: WithVersions<V[K]>;
} : V extends {
    id: unknown;
} ? {
    [K in keyof V]: WithVersions<V[K]>;
} & {
    $hz_v$?: number;
} : V;
export interface Term<Value, Row> extends Readable<Value> {
    fetch(options: {
        versions: true;
    }): Result<WithVersions<Value>>;
    fetch(options?: {
        versions?: boolean;
    }): Result<Value>;
    watch(options: {
        rawChanges: true;
        versions?: boolean;
    }): Result<Change<Row>>;
    watch(options: {
        rawChanges?: false;
        versions: true;
    }): Result<WithVersions<Value>>;
    watch(options?: {
        rawChanges?: false;
        versions?: boolean;
    }): Result<Value>;
}
/** A query that gives `Value`, and takes the fields `Needs` from the row that it is included in. */
export interface Includable<Value, Needs> {
    fetch(): Result<Value>;
    readonly "~needs"?: Needs;
}
export type Includes<T> = {
    [name: string]: Includable<Untyped, Path<T>>;
};
export type Included<Spec> = {
    -readonly [K in keyof Spec]: Spec[K] extends Includable<infer Value, unknown> ? Value : never;
};
export type Joined<Row, More> = unknown extends More ? Row : Without<Row, keyof More> & More;
export type Nested<T> = T extends Id ? T : {
    [K in keyof T]?: Nested<T[K]>;
};
/** Fields to match. `null` is a visitor's user id, and matches nothing. */
export type Selector<T, Needs extends string = never> = {
    [K in keyof T]?: Nested<T[K]> | Outer<Needs> | null;
};
export type Head<P> = P extends `${infer First}.${string}` ? First : never;
export type Plucked<T, P> = string extends keyof T ? T : Pick<T, Extract<keyof T, P | "id">> & {
    [K in Extract<keyof T, Head<P>>]: Nested<T[K]>;
};
export interface OrderOptions {
    /** Where rows without the field go, whatever the direction. Otherwise they are left out. */
    missing?: "first" | "last";
    ignoreCase?: boolean;
}
export interface Single<T, Row = T, More = unknown, Needs = never> extends Term<Joined<Row, More> | null, Joined<Row, More>> {
    readonly "~needs"?: Needs;
    filter(condition: Filter<T>): this;
    pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Single<T, Plucked<T, P>, More, Needs>;
    include<Spec extends Includes<T>>(queries: Spec): Single<T, Row, More & Included<Spec>, Needs>;
}
export interface Rows<T, Row = T, More = unknown, Needs = never> extends Term<Joined<Row, More>[], Joined<Row, More>> {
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
export interface Query<T, Row = T, More = unknown, Needs = never> extends Page<T, Row, More, Needs>, Aggregates<T, Needs> {
    findAll<N extends string = never>(match: Id | Outer<N> | Selector<T, N>): Query<T, Row, More, Needs | N>;
    findAll<N extends string = never>(...matches: (Id | Outer<N> | Selector<T, N>)[]): Rows<T, Row, More, Needs | N> & Aggregates<T, Needs | N>;
    order(fields: Field<T> | readonly (Field<T> | readonly [Field<T>, ...string[]])[], direction?: "ascending" | "descending", options?: OrderOptions): Query<T, Row, More, Needs>;
    above<N extends string = never>(start: Selector<T, N>, bound?: "closed" | "open"): Query<T, Row, More, Needs | N>;
    below<N extends string = never>(end: Selector<T, N>, bound?: "open" | "closed"): Query<T, Row, More, Needs | N>;
    limit(rows: number): Page<T, Row, More, Needs>;
    pluck<P extends Path<T>>(...paths: (P | readonly P[])[]): Query<T, Plucked<T, P>, More, Needs>;
    include<Spec extends Includes<T>>(queries: Spec): Query<T, Row, More & Included<Spec>, Needs>;
}
export interface RxObservable<T> {
    subscribe: unknown;
    forEach(next: (value: T) => void, ...rest: Untyped): unknown;
}
/** The value of `aggregate(spec)`: the spec with each query, observable and promise resolved. */
export type Combined<Spec> = Spec extends Includable<infer Value, unknown> ? Value : Spec extends Result<infer Value, Untyped> ? Value : Spec extends RxObservable<infer Value> ? Value : Spec extends PromiseLike<infer Value> ? Value : Spec extends string | number | boolean | null | Date | ArrayBuffer | Uint8Array ? Spec : {
    -readonly [K in keyof Spec]: Combined<Spec[K]>;
};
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
export type Teardown = (() => void) | {
    unsubscribe(): void;
};
export interface Subscription {
    readonly closed: boolean;
    unsubscribe(): void;
    /** Runs `teardown` when this subscription ends, or now if it has ended. */
    add(teardown?: Teardown | null): Subscription;
    remove(teardown: Teardown): void;
}
export interface Subscribe<T> {
    (observer: Observer<T>): Subscription;
    (next?: ((value: T) => void) | null, error?: ((error: HorizonError) => void) | null, complete?: (() => void) | null): Subscription;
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
/** Each collection's document, by the collection's name. */
export interface Collections {
}
/** For each collection, the fields that a rule's `set` fills, which a writer may leave out. */
export interface Presets {
}
/** Each function's `args` and `result`, by the function's name. */
export interface Functions {
}
/** A value of which nothing was declared. */
export type Untyped = any;
/** A document of a collection that was given no type. */
export type AnyDocument = {
    [field: string]: Untyped;
};
export type Id = string | number | boolean | Date | ArrayBuffer | Uint8Array | readonly Id[];
export type Field<T> = keyof T & string;
/** A field, or a dotted path into one. Names are checked two levels deep. */
export type Path<T> = string extends keyof T ? string : {
    [K in Field<T>]: K | `${K}.${InnerPath<NonNullable<T[K]>>}`;
}[Field<T>];
export type InnerPath<V> = unknown extends V ? string : V extends Id | readonly unknown[] ? never : Field<V> | `${Field<V>}.${string}`;
/** Like `Omit`, but it keeps the named fields of a document that may also have others. */
export type Without<T, Names> = {
    [K in keyof T as K extends Names ? never : K]: T[K];
};
export type Push<Item> = {
    $hz_push$: Item[];
};
export type Pull<Item> = {
    $hz_pull$: Item[];
};
export type Add = {
    $hz_add$: number;
};
export type Now = {
    $hz_now$: true | [number];
};
export type Unset = {
    $hz_unset$: true;
};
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
export type Stored<V> = V extends Date ? V | Now : V extends Uint8Array ? Uint8Array | ArrayBuffer : V extends object ? {
    [K in keyof V]: Stored<V[K]>;
} : V;
export type Merged<V> = V extends undefined ? V | Unset : V extends number ? V | Add : V extends Date | Uint8Array ? Stored<V> : V extends readonly (infer Item)[] ? Stored<V> | Push<Item> | Pull<Item> : V extends object ? {
    [K in keyof V]?: Merged<V[K]>;
} : V;
export type IdOf<T> = T extends {
    id: infer Own;
} ? Own : Id;
/** With `$hz_v$`, a write succeeds only if the stored document has that version. */
export type Versioned<T> = {
    id?: IdOf<T>;
    $hz_v$?: number;
};
export type Whole<T, Preset = never> = Stored<Without<T, "id" | Preset>> & Partial<Stored<Pick<T, Extract<Preset, keyof T>>>> & Versioned<T>;
export type Patch<T> = Merged<Without<T, "id">> & Versioned<T>;
export type Named<T> = {
    id: IdOf<T>;
};
export type Written<T> = Named<T> & {
    $hz_v$?: number;
};
/** The document as this user may read it, or else only its id. */
export type Returned<T> = Written<T> & Partial<T>;
export type Outcomes<Each> = Result<Each | HorizonError, (Each | HorizonError)[]>;
export type BatchResult<T> = Outcomes<Written<T>>;
export interface WriteOptions {
    returning?: boolean;
}
export interface Write<Input, T> {
    (documents: readonly Input[], options: {
        returning: true;
    }): Outcomes<Returned<T>>;
    (documents: readonly Input[], options?: WriteOptions): BatchResult<T>;
    (document: Input, options: {
        returning: true;
    }): Result<Returned<T>>;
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
declare const Horizon: HorizonConstructor;
export default Horizon;
