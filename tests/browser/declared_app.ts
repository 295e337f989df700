// Compiled, never run: an app with the declarations that `hz types` writes.
import Horizon, { type HorizonError } from "horizon-py";
import { useQuery, useUser } from "horizon-py/react";

declare module "horizon-py" {
  interface Collections {
    tasks: {
      id: string;
      ws: string;
      title: string;
      state: "open" | "doing" | "done";
      number: number;
      labels: string[];
      author: string;
      due?: Date | null;
      assignee?: string | null;
      place?: { city: string } | null;
      steps: { done: boolean }[];
    };
    people: { id: string; name: string };
    comments: { id: string; task: string; by: string };
    users: { id: string; groups: string[]; theme?: "dark" | null };
    loose: { id: any; [field: string]: any };
  }
  interface Presets {
    tasks: "author" | "number";
  }
  interface Functions {
    rename: { args: { name: string }; result: string };
    ping: { args: Record<string, never>; result: number };
  }
}

const { and, or, not, any, ne, gt, lt, oneOf, contains, missing, ilike, outer, now } = Horizon;
const hz = Horizon({ authType: { token: async () => null }, optimistic: true });
const tasks = hz("tasks");
const board = tasks
  .findAll({ ws: "w" })
  .filter({ state: oneOf(["open", "doing"]), labels: contains("bug"), assignee: missing() })
  .filter(or({ title: ilike("%x%"), due: lt(now(-60)) }, and(not({ number: gt(5) }), { ws: ne("v") })))
  .filter({ "place.city": "Oslo", steps: contains({ done: false }), state: any("open", "done") })
  .filter({ place: { city: ilike("o%") }, number: and(gt(1), lt(9)), due: not(missing()) })
  .order("due", "ascending", { missing: "last" })
  .limit(50)
  .include({
    author: hz("people").find({ id: outer("author") }),
    total: hz("comments").findAll({ task: outer("id") }).count(),
    latest: hz("comments")
      .findAll({ task: outer("id") })
      .limit(3)
      .include({ by: hz("people").find(outer("by")).pluck("name") }),
  });

const [row] = await board.fetch();
const shown: [string | undefined, number, string | undefined] = [
  row.author?.name,
  row.total,
  row.latest[0].by?.name,
];
await board.after(row).fetch();
const title: string | undefined = useQuery(row.ws && board).data?.[0].title;
const theme: "dark" | null | undefined = useUser().data?.theme;
const plucked = await tasks.pluck("title").order("due").include({ n: hz("people").count() }).fetch();
const pair: [string, number] = [plucked[0].title, plucked[0].n];
const later = or({ state: "open" }, { state: "done" });
tasks.filter(later).count();

const task = { ws: "w", title: "t", state: "open" as const, labels: [], steps: [] };
const made: number | undefined = (await tasks.insert(task, { returning: true })).number;
await tasks.update({ id: "a", due: Horizon.unset(), number: Horizon.add(1), state: "done" });
const answers: [string, number] = [await hz.call("rename", { name: "n" }), await hz.call("ping")];
const other: boolean = await hz.call<boolean>("undeclared", { a: 1 });
await hz("loose").filter({ a: gt(1) }).include({ b: hz("loose").find(outer("c")) }).fetch();
await hz("loose").update({ id: 1, a: Horizon.unset() });
await hz<{ id: number }>("undeclared").find(1).fetch();

// @ts-expect-error
hz("taks");
// @ts-expect-error
tasks.filter({ titel: "x" });
// @ts-expect-error
tasks.filter(or({ title: "x" }, not({ ws: "w", titel: "x" })));
// @ts-expect-error
tasks.filter({ state: oneOf(["open", "shut"]) });
// @ts-expect-error
tasks.filter({ number: ilike("1%") });
// @ts-expect-error
tasks.filter({ number: gt("1") });
// @ts-expect-error
tasks.filter({ labels: contains(1) });
// @ts-expect-error
tasks.filter({ "place.town": "Oslo" });
// @ts-expect-error
tasks.findAll({ ws: "w", sw: "w" });
// @ts-expect-error
tasks.include({ author: hz("people").find({ id: outer("autor") }) });
// @ts-expect-error
tasks.include({ n: hz("comments").findAll({ task: outer("di") }).count() });
// @ts-expect-error
tasks.include({ people: hz("people").fetch() });
// @ts-expect-error
tasks.pluck("titel");
// @ts-expect-error
row.latest[0].by?.nmae;
// @ts-expect-error
plucked[0].ws;
// @ts-expect-error
tasks.insert({ ws: "w" });
// @ts-expect-error
tasks.insert({ ...task, titel: "t" });
// @ts-expect-error
tasks.update({ id: "a", title: Horizon.unset() });
// @ts-expect-error
hz.call("renmae", { name: "n" });
// @ts-expect-error
const missed: string = await hz.call("renmae");
// @ts-expect-error
hz.call("rename");
// @ts-expect-error
hz.call("rename", { name: 1 });
// @ts-expect-error
useUser().data?.thme;

const results = await hz.transaction((tx) => {
  tx("tasks").insert(task, { returning: true });
  tx("tasks").update([{ id: "a", due: now(600) }]);
  tx("people").remove({ id: "a", $hz_v$: 1 });
  tx<{ id: number }>("undeclared").removeAll([1]);
});
results[0].id;
const [person] = await hz.transaction<[{ id: string }]>(async (tx) => tx("people").insert({ name: "" }));
hz.transaction(() => {}).catch((error: HorizonError) => [error.write, error.document]);
// @ts-expect-error
hz.transaction((tx) => tx("taks"));
// @ts-expect-error
hz.transaction((tx) => tx("tasks").insert({ ws: "w" }));
// @ts-expect-error
hz.transaction((tx) => tx("tasks").fetch());
// @ts-expect-error
person.name;

const [versioned] = await board.fetch({ versions: true });
const versions: (number | undefined)[] = [
  versioned.$hz_v$,
  versioned.latest[0].$hz_v$,
  (await tasks.find("a").watch({ versions: true }))?.$hz_v$,
  useQuery(board, { versions: true }).data?.[0].author?.$hz_v$,
  versioned.due?.getTime(),
];
for (const each of await tasks.fetch({ versions: true })) await tasks.replace({ ...each, title: "t" });
// @ts-expect-error
row.$hz_v$;

declare const AsyncStorage: {
  getItem(key: string): Promise<string | null>;
  setItem(key: string, value: string): Promise<void>;
  removeItem(key: string): Promise<void>;
};
Horizon({ storage: AsyncStorage });
Horizon({ storage: sessionStorage });
tasks.filter(and(...["a"].map((word) => ({ title: ilike(word) })))).filter(and(...[]));
