"""`hz types`, with the real compiler and the real package."""

import subprocess

import pytest

from horizon_py import before_write
from horizon_py.cli.client import install
from tests.ruletools.pages import shell
from tests.support.server import ROOT, ServerProcess
from tests.support.wire import eventually

SCHEMA = """
[collections.tasks]
shape = '''{ws: string(), title: string(1, 200), state: any('open', 'done'), n: integer(),
  due: optional(date()), tags: optional(anyArray(string())), file: optional(binary()),
  author: string(), number: integer(), meta: {by: string(), rank: integer(), 'in-list': boolean()},
  spot: optional([number(), number()])}'''

[collections.people]
shape = "anyObject({id: integer(), name: string()})"

[collections.notes]

[groups.authenticated.rules.add]
template = "collection('tasks').insert(any())"
set = "{author: userId(), meta: {by: userId()}}"
"""
FUNCTIONS = '''
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from typing import Annotated, Literal, TypedDict

import msgspec

from horizon_py import before_write, function

print("loading")

class Role(Enum):
    LEAD = "lead"
    GUEST = "guest"

class Made(TypedDict):
    id: str
    at: datetime

class Folder(msgspec.Struct, rename="camel"):
    file_count: int = 0
    inner: list["Folder"] = []

@dataclass
class Spot:
    x: float
    label: str | None = None

@function
async def create_workspace(
    call, name: Annotated[str, msgspec.Meta(max_length=9)], role: Role = Role.LEAD
) -> Made:
    """Makes one. */ It ends no comment."""

@function
def tree(call, spot: Spot, depth: Literal[1, 2], sizes: dict[str, bytes]) -> Folder | None: ...

@before_write("tasks", fills=["number", "meta.rank"])
def count(call, before, after): ...

@function
def ping(call) -> None: ...

@function
def loose(call, what, **more: int): ...
'''
APP = """
import Horizon from "horizon-py";

const { oneOf, contains, outer } = Horizon;
const hz = Horizon();
const tasks = hz("tasks");
const task = { ws: "w", title: "t", state: "open", n: 1, meta: { "in-list": true } } as const;

const [row] = await tasks
  .findAll({ ws: "w" })
  .filter({ state: oneOf(["open"]), tags: contains("bug") })
  .order("due", "ascending", { missing: "last" })
  .include({ by: hz("people").find({ id: outer("n") }), count: hz("notes").count() })
  .fetch();
if (row) {
  const due: Date | null | undefined = row.due;
  const spot: [number, number] | null | undefined = row.spot;
  const file: Uint8Array | null | undefined = row.file;
  if (row.file) new Blob([row.file]);
  await tasks.update({ id: row.id, file: new Uint8Array(new SharedArrayBuffer(1)) });
  const texts: (string | undefined)[] = [row.id, row.author, row.by?.name];
  const count: number = row.count + row.number;
}
await tasks.insert(task);
await hz("notes").store({ anything: 1 });
const made = await hz.call("create_workspace", { name: "n" });
const at: Date = made.at;
const folder = await hz.call("tree", { spot: { x: 1 }, depth: 2, sizes: { a: new Uint8Array() } });
const files: number | undefined = folder?.inner[0]?.inner[0]?.fileCount;
const nothing: null = await hz.call("ping");
await hz.call("loose", { what: [], extra: 1 });
"""
MISTAKES = [
    'hz("taks");',
    "row?.titel;",
    'tasks.findAll({ wss: "w" });',
    'tasks.filter({ titel: "t" });',
    'tasks.filter({ state: "opened" });',
    'tasks.order("dew");',
    'tasks.pluck("titel");',
    '(await tasks.pluck("title").fetch())[0]?.ws;',
    'tasks.include({ by: hz("people").find({ id: outer("autor") }) });',
    "row?.bye;",
    'tasks.insert({ ...task, titel: "t" });',
    "tasks.insert({ ...task, title: 1 });",
    'tasks.insert({ ws: "w" });',
    'tasks.insert({ ...task, number: "one" });',
    'tasks.update({ id: "1", n: "one" });',
    'hz.call("create_workspaces", { name: "n" });',
    'hz.call("create_workspace", { nam: "n" });',
    'hz.call("create_workspace", { name: "n", role: "boss" });',
    'hz.call("tree", { spot: { x: 1 }, depth: 3, sizes: {} });',
    "made.idd;",
    "folder?.inner[0]?.file_count;",
]


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "app"
    for name in (".hz", "src"):
        (folder / name).mkdir(parents=True)
    (folder / ".hz" / "schema.toml").write_text(SCHEMA)
    (folder / ".hz" / "functions.py").write_text(FUNCTIONS)
    return folder


def test_an_app_compiles_and_each_mistake_does_not(project):
    (project / "package.json").write_text('{"type": "module"}')
    install(project)
    (project / "node_modules").mkdir()
    (project / "node_modules" / "horizon-py").symlink_to(project / "vendor" / "horizon-py")
    assert shell("hz types", project).endswith("Wrote src/horizon-types.d.ts\n")
    (project / "src" / "app.ts").write_text(APP + "\n".join(MISTAKES))
    options = "--noEmit --strict --target es2022 --module esnext --moduleResolution bundler"
    files = ["src/app.ts", "src/horizon-types.d.ts"]
    tsc = [ROOT / "node_modules/.bin/tsc", *options.split(), *files]
    printed = subprocess.run(tsc, cwd=project, capture_output=True, text=True).stdout
    places = {line.partition(",")[0] for line in printed.splitlines() if not line.startswith(" ")}
    first = APP.count("\n") + 1
    assert places == {f"src/app.ts({first + n}" for n in range(len(MISTAKES))}, printed


@pytest.mark.parametrize("fills", ["number", [1], [""], ["a..b"], ["id"], None])
def test_a_hook_fills_a_list_of_fields(fills):
    with pytest.raises(TypeError, match="fills"):
        before_write("tasks", fills=fills)


def test_it_replaces_no_file_of_the_user_and_writes_nothing_after_a_mistake(project):
    usual = project / "src" / "horizon-types.d.ts"
    usual.write_text("mine")
    assert "did not write" in shell("hz types", project, 1)
    assert shell("hz types -o - 2>/dev/null", project).startswith("// Written by `hz types`")
    (project / ".hz" / "functions.py").write_text("\n1 / 0")
    assert "functions.py:2: ZeroDivisionError" in shell(f"hz types -o {usual}", project, 1)
    assert usual.read_text() == "mine"


async def test_dev_mode_keeps_the_file_fresh_wherever_it_is(project):
    shell("hz types -o src/deep/api.d.ts", project)
    ours, theirs = project / "src" / "deep" / "api.d.ts", project / "src" / "other.d.ts"
    theirs.write_text("mine")
    schema, functions = project / ".hz" / "schema.toml", project / ".hz" / "functions.py"
    schema.write_text(SCHEMA + "[collections.before_start]")
    server = ServerProcess(project, "--dev").start()
    try:
        await eventually(lambda: "before_start" in ours.read_text())
        schema.write_text("[collections")
        server.wait_for("The schema was not applied")
        schema.write_text(SCHEMA.replace("title", "heading"))
        await eventually(lambda: "heading: string" in ours.read_text())
        functions.write_text(FUNCTIONS.replace("def ping", "def pong"))
        await eventually(lambda: "pong" in ours.read_text())
    finally:
        assert server.stop() == 0
    assert theirs.read_text() == "mine"
    assert sorted(path.name for path in (project / "src").iterdir()) == ["deep", "other.d.ts"]
