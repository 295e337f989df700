// A map that forgets its oldest entries, for what must be recognised later and has no end of life.

/** Holds at least the `size` latest entries, and at most twice as many. */
export function makeRecent<Value>(size: number) {
  let newer = new Map<string, Value>();
  let older = newer;
  return {
    get: (key: string) => (newer.has(key) ? newer : older).get(key),
    set(key: string, value: Value): void {
      if (newer.size >= size) [older, newer] = [newer, new Map()];
      newer.set(key, value);
    },
  };
}
