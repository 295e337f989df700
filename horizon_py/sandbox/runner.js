// Runs the records of one request (see frames.py). Validators can reach nothing in this scope.
(wipe) => (decided, fault, stepIsOneCall) => {
  "use strict";
  const DONE = 1, TAINTED = 3, OUT_OF_MEMORY = 5, CRASHED = 6;
  const USES_WORTH_COMPILING = 32;
  const { Date, InternalError, Object, Promise, String } = globalThis;
  const { freeze, keys } = Object;
  const { isArray } = Array;
  const { parse, stringify } = JSON;
  const evaluate = eval;
  const programs = new Map();
  const MEMORY = Symbol();
  let request = 0;

  // A real date that also has the fields of its wire form, and is that form again as JSON.
  const LAST_DATE = 8.64e15;
  const { max, min, round } = Math;
  class Time extends Date {
    toJSON() { return { ...this }; }
  }
  for (const shared of [Time, Time.prototype, Time.prototype.toJSON]) freeze(shared);

  // Puts a `Time` in the place of each date inside `holder`.
  // `for (key in holder)` would take thrice as long.
  function revive(holder) {
    const names = isArray(holder) ? null : keys(holder);
    for (let i = 0, count = (names ?? holder).length; i < count; i++) {
      const key = names === null ? i : names[i];
      const value = holder[key];
      if (typeof value !== "object" || value === null) continue;
      if (value.$reql_type$ === "TIME" && typeof value.epoch_time === "number") {
        // Past the range of Date it would be NaN, which is neither before nor after anything.
        const time = new Time(max(-LAST_DATE, min(round(value.epoch_time * 1000), LAST_DATE)));
        time.$reql_type$ = "TIME";
        time.epoch_time = value.epoch_time;
        time.timezone = value.timezone;
        holder[key] = time;
      } else revive(value);
    }
  }

  // Where `value` holds other objects, as [key, shape, key, shape, ...]; null if it holds none.
  function shapeOf(value) {
    let shape = null;
    const names = isArray(value) ? null : keys(value);
    for (let i = 0, count = (names ?? value).length; i < count; i++) {
      const key = names === null ? i : names[i];
      const child = value[key];
      if (typeof child === "object" && child !== null) (shape ??= []).push(key, shapeOf(child));
    }
    return shape;
  }

  // Spreading makes `__proto__` an own key, so the assignment after it never meets the setter.
  function copy(value, shape) {
    const result = isArray(value) ? value.slice() : { ...value };
    if (shape !== null) {
      for (let i = 0; i < shape.length; i += 2) {
        result[shape[i]] = copy(value[shape[i]], shape[i + 1]);
      }
    }
    return result;
  }

  // JavaScript for a JSON value. The two differ in `__proto__` keys, -0 and overflowing numbers.
  function literal(value) {
    if (typeof value === "number") return Object.is(value, -0) ? "-0" : `${value}`;
    if (typeof value !== "object" || value === null) return stringify(value);
    if (isArray(value)) return `[${value.map(literal)}]`;
    const name = (key) => key === "__proto__" ? '["__proto__"]' : stringify(key);
    return `{${keys(value).map((key) => `${name(key)}:${literal(value[key])}`)}}`;
  }

  // A function that makes copies of `value`. Compiled code does it thrice as fast, once compiled.
  function copier(value, uses) {
    if (uses >= USES_WORTH_COMPILING) return evaluate(`()=>(${literal(value)})`);
    const shape = shapeOf(value);
    return () => copy(value, shape);
  }

  function report(program, describe, value) {
    if (program.reported === request) return;
    program.reported = request;
    let text;
    try {
      text = describe(value);
    } catch {
      text = "threw a value that cannot be shown";
    }
    fault(`${program.number} ${text.slice(0, 300).toWellFormed()}`);
  }
  const threw = (error) => `threw ${String(error)}`;
  const returned = (what) => `returned ${what}, not true or false`;

  function refusal(program, error) {
    // With no memory left for an error object, the engine throws null.
    if (error === null || error instanceof InternalError) throw MEMORY;
    report(program, threw, error);
    return "0";
  }

  // The verdict for a result that is not a boolean.
  function unusual(program, result) {
    const promise = result instanceof Promise || typeof result?.then === "function";
    if (program.truthy && !promise) return result ? "1" : "0";
    const what = result === null || result === undefined ? result : `a value of type ${typeof result}`;
    report(program, returned, promise ? "a promise" : what);
    return "0";
  }

  // Judges the calls of `record` for one context. With `copiers`, others need those calls too.
  // With `reviving`, each call's own arguments may hold dates that are still in their wire form.
  // Returns a kind of reply if the request ends here.
  function judge(program, context, record, copiers, reviving) {
    const { make, passing, readsOnly } = program;
    const last = record.length - 1;
    let verdicts = "", validator = program.kept;
    const copyContext = readsOnly || last === 2 ? null : copier(context, last - 2);
    for (let i = 2; i <= last; i++) {
      try {
        validator ??= make();
        const user = readsOnly || i === last ? context : copyContext();
        const call = copiers === null ? record[i] : copiers[i]();
        if (reviving) {
          revive(user);
          revive(call);
        }
        const result = call.length === 1 ? validator(user, call[0])
          : call.length === 2 ? validator(user, call[0], call[1]) : validator(user, ...call);
        verdicts += result === passing ? "1" : result === !passing ? "0" : unusual(program, result);
      } catch (error) {
        verdicts += refusal(program, error);
      }
      if (stepIsOneCall && i < last) {
        if (decided(verdicts)) return wipe() ? DONE : TAINTED;
        verdicts = "";
      }
    }
    const clean = readsOnly || wipe();
    const sliceIsOver = decided(verdicts);
    return clean ? (sliceIsOver ? DONE : 0) : TAINTED;
  }

  // Nothing needs copying or wiping, and a step ends only after `contexts[0]` contexts.
  function sweepReadOnly(program, contexts, calls) {
    const { kept, passing } = program;
    const together = contexts[0], last = contexts.length - 1, count = calls.length;
    let verdicts = "";
    for (let i = 1; i <= last; i++) {
      const user = contexts[i];
      for (let j = 0; j < count; j++) {
        try {
          const call = calls[j];
          const result = call.length === 1 ? kept(user, call[0]) : kept(user, ...call);
          verdicts += result === passing ? "1" : result === !passing ? "0" : unusual(program, result);
        } catch (error) {
          verdicts += refusal(program, error);
        }
      }
      if (i % together === 0 || i === last) {
        if (decided(verdicts)) return DONE;
        verdicts = "";
      }
    }
    return 0;
  }

  function runRecord(record, hasDates) {
    const number = record[0], program = programs.get(number > 0 ? number : -number);
    const reviving = hasDates && !program.readsOnly;
    if (hasDates && !reviving) revive(record);
    if (number > 0) return judge(program, record[1], record, null, reviving);
    const contexts = record[1];
    if (program.readsOnly) return sweepReadOnly(program, contexts, record.slice(2));
    const copiers = record.map((call, i) => i < 2 ? null : copier(call, contexts.length - 1));
    for (let i = 1; i < contexts.length; i++) {
      const end = judge(program, contexts[i], record, copiers, reviving);
      if (end) return end;
    }
    return 0;
  }

  function load(text) {
    for (const [number, factory, truthy, passing, readsOnly] of parse(text)) {
      const make = freeze(evaluate(factory));
      const kept = readsOnly ? make() : undefined;
      programs.set(number, { number, make, truthy, passing, readsOnly, kept, reported: 0 });
    }
    decided("");
  }

  return (text, count, hasDates) => {
    request++;
    try {
      const records = text.split("\x1e");
      if (records.length !== count) return CRASHED;
      if (records[0] !== "[]") load(records[0]);
      for (let i = 1; i < count; i++) {
        const end = runRecord(parse(records[i]), hasDates && records[i].includes('"TIME"'));
        if (end) return end;
      }
      return DONE;
    } catch (error) {
      const memory = error === MEMORY || error === null || error instanceof InternalError;
      return memory ? OUT_OF_MEMORY : CRASHED;
    }
  };
};
