// Puts a client together. Its state lives in closures, since private fields fail behind the
// proxies that UI frameworks put on data.

import { locate } from "./address";
import { operators, tests } from "./helpers";
import { makeAccounts } from "./logins/accounts";
import { currentUser, me } from "./logins/me";
import { makeSession } from "./logins/session";
import { clearLogins } from "./logins/storage";
import { makeOptimist } from "./optimistic/optimist";
import { aggregate } from "./queries/aggregate";
import { makeQuery, NARROWING } from "./queries/query";
import type { Context } from "./queries/reads";
import { transaction } from "./queries/transaction";
import { call, makeWrites } from "./queries/writes";
import { events } from "./result";
import type { Client, HorizonConstructor, Options, Status } from "./types/client";
import type { Result } from "./types/results";

function makeClient(options: Options = {}): Client {
  const server = locate(options);
  const session = makeSession(server, options);
  const { connection } = session;
  const optimist = options.optimistic ? makeOptimist() : undefined;
  const context: Context = {
    name: Math.random().toString(36).slice(2),
    connection,
    request: (request, sent) => connection.request(optimist?.bind(request, sent) ?? request),
    optimist,
    lazyWrites: options.lazyWrites,
  };

  const onStatus = (wanted: Status["type"]) =>
    events<Status, Result<Status>>(() => connection.status.changes(({ type }) => type === wanted));

  const methods: Pick<Client, keyof Client> = {
    ...makeAccounts(server.base, session),
    call: (name: string, args?: unknown) => call(context, name, args),
    transaction: (build) => transaction(context, build),
    connect: connection.connect,
    disconnect: connection.disconnect,
    status: events(() => connection.status.changes()),
    onReady: onStatus("ready"),
    onDisconnected: onStatus("disconnected"),
    onSocketError: onStatus("error"),
    userId: events(() => connection.user.changes()),
    loginEnded: events(() => session.ended.changes()),
    loginDetails: events(() => session.details.changes()),
    onLoginEnded: events(() => session.ended.changes(Boolean) as Result<true>),
    currentUser: () => currentUser(context),
    me: () => me(context, session),
    aggregate,
    model:
      (describe) =>
      (...values) =>
        aggregate(describe(...values)),
  };
  // The types narrow what each step of a query offers, where the run time has one kind of object.
  const collection = (name: string) =>
    ({
      ...makeQuery(context, { collection: name }, ["find", ...NARROWING]),
      ...makeWrites(context, name),
    }) as never;
  return Object.assign(collection, methods);
}

// A plain function that returns an object can be called with `new` as well.
export const Horizon = Object.assign(makeClient, tests, operators, {
  clearAuthTokens: clearLogins,
}) as HorizonConstructor;
