// What can be learnt from a token without the server. Nothing here is verified.

import type { Row } from "../values";

export function claimsOf(token = ""): Row | undefined {
  try {
    const [, claims = ""] = token.split(".");
    return JSON.parse(atob(claims.replaceAll("-", "+").replaceAll("_", "/")));
  } catch {
    // No token, or not a JWT.
    return undefined;
  }
}

export const isGuest = (token?: string): boolean => claimsOf(token)?.provider === "anonymous";

export function isUnexpired(token?: string): boolean {
  const claims = claimsOf(token);
  return Boolean(claims) && Date.now() < (claims?.exp ?? Infinity) * 1000;
}

/** An OAuth login comes back with its token in the address, where links and history would leak it. */
export function takeTokenFromAddress(): string | null {
  const { location, history } = globalThis.window ?? {};
  if (!location) return null;
  const token = new URLSearchParams(location.search).get("horizon_token");
  if (token !== null) {
    const address = new URL(location.href);
    const isOther = (pair: string) => !new URLSearchParams(pair).has("horizon_token");
    address.search = location.search.slice(1).split("&").filter(isOther).join("&");
    history.replaceState(history.state, "", address);
  }
  return token;
}
