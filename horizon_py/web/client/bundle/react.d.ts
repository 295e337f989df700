import type { Client, CurrentUser, HorizonError, LoginDetails, Readable, Status, WithVersions } from "horizon-py";
import { type ReactElement, type ReactNode } from "react";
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
/** Make the client once, outside any component. */
export declare function HorizonProvider(props: {
    client: Client;
    children?: ReactNode;
}): ReactElement;
export declare function useHorizon(): Client;
/** Watches the query for as long as the component shows. A falsy value watches nothing. */
export declare function useQuery<Value>(query: Readable<Value> | Nothing, options: QueryOptions & {
    versions: true;
}): QueryState<WithVersions<Value>>;
export declare function useQuery<Value>(query: Readable<Value> | Nothing, options?: QueryOptions): QueryState<Value>;
/** `hz.me()`: `data` is the user's document, or `null` while nobody is logged in. */
export declare function useUser(): UserState;
export declare function useStatus(): Status["type"];
export {};
