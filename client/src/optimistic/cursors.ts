// `after(row)`, for a row that was shown with a guess at the server's time.
//
// The page must begin after the row's real place, which a write's answer does not tell. So the
// page waits for that answer, and then for a fetch of the query that showed the row, which the
// rules are known to allow. If that lacks the row, the guess is where the page before it ended.

import type { Connection } from "../connection/connection";
import { cursorOf, type Read } from "../queries/present";
import { makeRecent } from "../recent";
import { canonical, keyOf, type Row, type Wire } from "../values";
import type { Guess } from "./optimist";

/** Where a page begins. */
export interface Cursor {
  after: Row;
  /** Whether `after` is as good as it will get. */
  isFinal: boolean;
}

export type Cursors = ReturnType<typeof makeCursors>;

export function makeCursors(real: (value: Wire) => Wire) {
  const origins = makeRecent<{ read: Read; guesses: Guess[] }>(1000);
  const keyFor = ({ collection }: Read, after: Row) => canonical([collection, after]);

  return {
    /** A watch of `read` shows this row, as the guesses have made it. */
    note(read: Read, row: Row, guesses: Guess[]): void {
      if (read.order && guesses.some(({ given }) => canonical(given).includes('"$hz_now$"'))) {
        origins.set(keyFor(read, cursorOf(read, row)), { read, guesses });
      }
    },

    /** If the page begins at a guess, starts to find out where it really does. */
    lookUp(connection: Connection, page: Read): Cursor | undefined {
      const { after } = page;
      const origin = after && origins.get(keyFor(page, after));
      if (!origin) return undefined;
      const cursor = { after, isFinal: false };
      connection.request({
        type: "query",
        waits: () => origin.guesses.some(({ applied }) => applied === undefined),
        begin: () => ({ ...origin.read, include: undefined }),
        receive({ data = [], state }) {
          const key = keyOf(real(after));
          const row = data.find((each) => keyOf(each) === key);
          if (row) cursor.after = cursorOf(page, row);
          cursor.isFinal = state === "complete";
        },
        fail() {
          cursor.isFinal = true;
        },
      });
      return cursor;
    },
  };
}
