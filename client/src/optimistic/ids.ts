// Stand-ins for the ids that the server has yet to give. The client cannot choose the real one,
// since a rule may forbid that. A request that names a stand-in waits for the id, and then has it.

import type { Request } from "../connection/requests";
import { failure } from "../errors";
import type { Wire } from "../values";

export function makeIds() {
  const prefix = `pending-${Math.random().toString(36).slice(2)}-`;
  const pattern = new RegExp(`${prefix}\\d{9}`, "g");
  /** The real id, or `null` if the write failed. */
  const settled = new Map<string, string | null>();
  let count = 0;

  const namedIn = (value: Wire): string[] => (count && JSON.stringify(value).match(pattern)) || [];

  const real = (value: Wire): Wire =>
    namedIn(value).length
      ? JSON.parse(JSON.stringify(value).replace(pattern, (id) => settled.get(id) ?? id))
      : value;

  return {
    real,
    // Padded, so that they sort in the order of their making.
    next: () => prefix + `${++count}`.padStart(9, "0"),
    settle: (standIn: string, id: string | null) => settled.set(standIn, id),

    /** The request, made to wait for the ids that its `options` name. */
    bind(request: Request, options: object = {}): Request {
      const named = namedIn(options);
      if (!named.length) return request;
      return {
        ...request,
        waits: () => request.waits?.() || named.some((id) => !settled.has(id)),
        begin(userId) {
          if (request.once && named.some((id) => settled.get(id) === null)) {
            throw failure("document_missing", "It names a document whose own write has failed.");
          }
          return real(request.begin(userId));
        },
      };
    },
  };
}
