import json
import random
import tomllib
from pathlib import Path

import pytest

from horizon_py.errors import HorizonError, SetupError
from horizon_py.protocol.limits import Limits
from horizon_py.query.plans import own_plan
from horizon_py.query.requests import Read
from horizon_py.query.selection import Selection
from horizon_py.rules.compile.ruleset import Ruleset
from horizon_py.rules.judge.reads import authorize_read
from horizon_py.rules.judge.writes import WriteAccess
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.check.check import check_schema
from horizon_py.ruletools.request_syntax import parse_client_request
from horizon_py.ruletools.schema_source import load_schema
from horizon_py.ruletools.suggest.shape_file import MOST_SHAPES, Shapes, add_to_file, shapes_path
from horizon_py.ruletools.suggest.shaper import Shaper
from horizon_py.ruletools.suggest.suggest import suggest
from horizon_py.store.base import Change
from tests.support.server import DEV
from tests.support.wire import WireError, eventually

on_sqlite = pytest.mark.parametrize("store", ["sqlite"], indirect=True)
NEWEST = {"order": [["at"], "descending"]}


@pytest.fixture
async def dev(serve):
    gateway = await serve(dev=True, **DEV)
    gateway.ada, gateway.bob = await gateway.user("ada"), await gateway.user("bob")
    return gateway


async def suggestion(dev, folder):
    await dev.stop()
    return suggest(folder)


def rules_of(text):
    groups = tomllib.loads(text)["groups"]
    return {f"{g}.{name}": rule for g in groups for name, rule in groups[g]["rules"].items()}


def reviews_of(text, name):
    (block,) = [block for block in text.split("\n\n") if f".rules.{name}]" in block]
    return " ".join(line.lstrip("# ") for line in block.split("\n") if line.startswith("#"))


async def use_app(user, visitor):
    """Every request must succeed."""
    me = user.id
    mine = {"find_all": [{"owner": me}]}
    await user.put("notes", {"id": me + "1", "owner": me, "text": "hush", "at": 1})
    await user.put("notes", {"id": me + "1", "tags": {"$hz_push$": ["x"]}}, verb="update")
    await user.put("posts", {"by": {"id": me, "name": "Hush"}, "topic_id": 1}, verb="insert")
    await user.put("settings", {"id": me, "theme": "hush"}, verb="upsert")
    await user.watch("notes", **mine, **NEWEST, limit=100_000)
    await user.fetch("notes", **mine, **NEWEST, after={"id": "hush", "at": 5}, limit=20)
    await user.fetch("notes", **mine, above=[{"due": {"day": 7654}}, "open"])
    await user.fetch("users", find={"id": me})
    await user.fetch("posts", find_all=[{"topic_id": 1}, {"topic_id": 2}], pluck=["by.name"])
    await user.fetch("posts", find_all=[{"topic_id": 1}], pluck=["by.name"])
    await user.fetch("votes", find_all=[{"post": "hush"}], aggregate=["sum", "n"])
    await user.fetch("news", limit=3)
    await visitor.fetch("news", limit=4)
    await visitor.fetch("news", limit=5)
    await user.fetch("news", limit=5)
    await visitor.put("letters", {"text": "hush"}, verb="insert")
    await user.put("notes", {"id": me + "1"}, verb="remove")


async def test_the_suggestion_admits_the_app_and_refuses_forgeries(dev, serve, store, tmp_path):
    await use_app(dev.ada, await dev.connect())
    await dev.admin.put("seeded", {"id": 1})
    text = await suggestion(dev, tmp_path)
    recorded = shapes_path(tmp_path).read_text().lower()
    assert not [word for word in ("hush", "ada", "7654") if word in recorded]

    notes = "collection('notes')"
    mine = f"{notes}.findAll({{owner: userId()}})"
    where = {"where": "{owner: userId()}"}
    assert sorted(rules_of(text).values(), key=str) == sorted(
        [
            {"template": "collection('letters').insert({text: any()})"},
            {"template": "collection('news').limit(integer(0, 5)).fetch()"},
            {"template": f"{mine}.order('at', 'descending').watch()"},
            {"template": f"{mine}.order('at', 'descending').after(any()).limit(20).fetch()"},
            {"template": f"{mine}.above({{due: {{day: any()}}}}, 'open').fetch()"},
            {"template": f"{notes}.remove({{id: any()}})"} | where,
            {"template": f"{notes}.update({{id: any(), tags: any()}})"} | where,
            {"template": f"{notes}.store({{id: any(), at: any(), owner: userId(), text: any()}})"}
            | where,
            {
                "template": "collection('posts').findAll({topic_id: any()}).anyRead().fetch()",
                "fields": ["by.name"],
            },
            {
                "template": "collection('posts').insert("
                "{by: anyObject({id: userId()}), topic_id: any()})"
            },
            {"template": "collection('settings').upsert({id: userId(), theme: any()})"},
            {"template": "collection('users').find({id: userId()}).fetch()"},
            {
                "template": "collection('votes').findAll({post: any()}).fetch()",
                "fields": ["n"],
                "aggregate": ["sum"],
                "limit": 0,
            },
        ],
        key=str,
    )
    assert {"default.read_news", "unauthenticated.insert_letters"} <= rules_of(text).keys()
    for name in ("read_news", "insert_letters", "read_posts"):
        assert "REVIEW: open to everyone" in reviews_of(text, name)
    assert reviews_of(text, "store_notes") == reviews_of(text, "read_users") == ""

    (tmp_path / "suggested.toml").write_text(text)
    index, letters, read = check_schema(tmp_path / "suggested.toml")
    assert letters.kind == "visitors-write"
    # The app reads by `due`, but never wrote it, so the suggested shape has no such field.
    assert 'no field "due"' in index.message and 'no field "due"' in read.message
    before = (await store.metadata()).collections
    live = await serve(text)
    assert (await store.metadata()).collections == before
    ada, bob, visitor = await live.user("ada"), await live.user("bob"), await live.connect()
    await use_app(bob, visitor)
    note = {"id": "n", "owner": "ada", "text": "", "at": 1}
    await ada.put("notes", note)
    assert not await bob.allowed("store", "notes", note | {"id": "new"})
    assert not await bob.allowed("store", "notes", note | {"owner": "bob"})
    assert not await bob.allowed("update", "notes", {"id": "n", "tags": []})
    assert not await bob.allowed("remove", "notes", {"id": "n"})
    assert not await bob.allowed("insert", "posts", {"by": {"id": "ada"}, "topic_id": 1})
    assert not await bob.allowed("query", "users", find={"id": "ada"})
    await live.admin.put("votes", {"post": "p", "n": 2})
    assert await bob.fetch("votes", find_all=[{"post": "p"}]) == []


@on_sqlite
async def test_a_value_that_was_once_another_id_is_open(dev, tmp_path):
    await dev.ada.fetch("notes", find_all=[{"owner": "ada"}])
    await dev.bob.fetch("notes", find_all=[{"owner": "ada"}])
    text = await suggestion(dev, tmp_path)
    assert "{owner: any()}" in rules_of(text)["authenticated.read_notes"]["template"]
    assert "open to everyone who signs in" in reviews_of(text, "read_notes")


@on_sqlite
async def test_writes_to_the_documents_of_others_are_marked(dev, tmp_path):
    await dev.ada.put("pages", {"id": 1, "text": "a"})
    await dev.ada.put("posts", {"id": 1, "author": "ada"}, verb="insert")
    await dev.bob.put("posts", {"id": 1, "likes": 1}, verb="update")
    await dev.ada.put("mail", {"id": 1, "from": "ada", "to": "bob"}, verb="insert")
    await dev.bob.put("mail", {"id": 1, "read": True}, verb="update")
    await dev.ada.put("tasks", {"id": 1, "owner": "ada"}, verb="insert")
    await dev.ada.put("tasks", {"id": 1, "owner": "bob"}, verb="update")
    await dev.ada.put("users", {"id": "ada", "groups": ["authenticated"]}, verb="update")
    text = await suggestion(dev, tmp_path)
    rules = rules_of(text)
    assert "can overwrite any document of pages" in reviews_of(text, "store_pages")
    assert rules["authenticated.update_posts"]["where"] == "{author: userId()}"
    assert "author was not the user's id" in reviews_of(text, "update_posts")
    assert rules["authenticated.update_mail"]["where"] == "{to: userId()}"
    assert reviews_of(text, "update_mail") == ""
    assert rules["authenticated.update_tasks"]["check"] == "true"
    assert "any owner" in reviews_of(text, "update_tasks")
    assert "an admin" in reviews_of(text, "update_users")


@on_sqlite
async def test_a_way_to_join_anything_is_marked(dev, tmp_path):
    await dev.ada.put("m", {"room": 1, "user": "ada"}, verb="insert")
    await dev.ada.put("posts", {"board": 1, "author": "ada", "text": ""}, verb="insert")
    await dev.ada.fetch("posts", find_all=[{"board": 1}])
    await dev.ada.put("notes", {"owner": "ada", "text": "", "at": 1}, verb="insert")
    text = await suggestion(dev, tmp_path)
    assert "REVIEW: a user can put any room here" in reviews_of(text, "insert_m")
    assert "REVIEW: a user can put any board here" in reviews_of(text, "insert_posts")
    assert reviews_of(text, "insert_notes") == ""


async def test_a_sum_and_a_pluck_do_not_add_up_to_every_row(dev, serve, tmp_path):
    await dev.admin.put("t", {"id": 1, "owner": "a", "pay": 5}, {"id": 2, "owner": "b", "pay": 6})
    await dev.ada.fetch("t", aggregate=["sum", "pay"])
    await dev.ada.fetch("t", pluck=["owner"])
    ada = await (await serve(await suggestion(dev, tmp_path))).user("ada")
    assert (await ada.fetch("t", aggregate=["sum", "pay"]))[0]["value"] == 11
    assert sorted(map(sorted, await ada.fetch("t"))) == [["id", "owner"]] * 2
    assert not await ada.allowed("query", "t", aggregate=["max", "pay"])
    assert not await ada.allowed("query", "t", find_all=[{"id": 1}], aggregate=["sum", "pay"])


async def test_a_shape_comes_from_the_types_of_what_is_stored(dev, serve, store, tmp_path):
    await dev.engine.catalog.ensure_collection("tasks")
    earlier = {"id": 0, "title": "hush", "at": None, "old": True, "tags": []}
    await store.commit("tasks", [Change(None, earlier)])
    task = {"id": 1, "title": "hush", "at": {"$hz_now$": True}, "tags": ["hush"]}
    await dev.ada.put("tasks", task, verb="insert")
    await dev.ada.put("tasks", {"id": 1, "n": {"$hz_add$": 7654}, "meta": {"a": 1}}, verb="update")
    text = await suggestion(dev, tmp_path)
    assert tomllib.loads(text)["collections"]["tasks"]["shape"] == (
        "{at: any(date(), null), meta: optional(anyObject()), n: optional(number()), "
        "old: optional(boolean()), tags: anyArray(string()), title: string()}"
    )
    ada = await (await serve(text)).user("ada")
    longer = task | {"id": 2, "title": "x" * 999}
    fits, number = await ada.write("insert", "tasks", longer, task | {"id": 3, "title": 5})
    assert "error" not in fits and number["code"] == "bad_document"


async def use_task_list(user):
    by_id = {"$hz_outer$": ["id"]}
    return await user.fetch(
        "tasks",
        find_all=[{"ws": "hush"}],
        filter={
            "labels": {"$hz_contains$": ["hush"]},
            "title": {"$hz_not$": [{"$hz_ilike$": ["%x%"]}]},
            "state": {"$hz_oneOf$": [["hush", "open"]]},
            "due": {"$hz_or$": [{"$hz_missing$": []}, {"$hz_lt$": [{"$hz_now$": [60]}]}]},
            "note": {"$hz_not$": [{"$hz_any$": []}]},
        },
        order=[["due"], "ascending", {"missing": "last"}],
        limit=50,
        pluck=["title"],
        include={
            "by": {"collection": "people", "find": {"id": {"$hz_outer$": ["author"]}}},
            "n": {"collection": "comments", "find_all": [{"task": by_id}], "aggregate": ["count"]},
        },
    )


async def test_filters_orders_and_includes_get_rules_and_indexes(dev, serve, store, tmp_path):
    task = {"id": 1, "ws": "hush", "labels": ["hush"], "title": "t", "state": "open", "author": 7}
    await dev.admin.put("tasks", task | {"pay": 1})
    await dev.admin.put("people", {"id": 7, "name": "Ada"})
    await dev.admin.put("comments", {"task": 1})
    (row,) = await use_task_list(dev.ada)
    made = (await store.metadata()).collections
    text = await suggestion(dev, tmp_path)
    assert "hush" not in shapes_path(tmp_path).read_text()
    assert rules_of(text)["authenticated.read_tasks"] == {
        "template": "collection('tasks').findAll({ws: any()}).filter({"
        "due: or(missing(), lt(now(number()))), labels: contains(string()), note: any(), "
        "state: oneOf(anyArray(any())), title: not(ilike(string()))"
        "}).order('due', 'ascending', {missing: 'last'}).limit(50).fetch()",
        "fields": ["author", "id", "title"],
    }
    bob = await (await serve(text)).user("bob")
    assert await use_task_list(bob) == [row] and (row["n"], row["by"]["name"]) == (1, "Ada")
    assert (await store.metadata()).collections == made
    assert not await bob.allowed("query", "tasks", find_all=[{"ws": "hush"}])
    assert await bob.fetch("comments", find_all=[{"task": 1}]) == []


FUNCTIONS = """
from horizon_py import function

@function
async def greet(call, who: str) -> int:
    await call.admin("secrets").insert({"n": 1})
    return len(await call.db("notes").find_all({"owner": who}).fetch())
"""


@on_sqlite
async def test_calls_get_rules_and_so_does_what_they_do_as_the_user(serve, tmp_path):
    (tmp_path / ".hz").mkdir(exist_ok=True)
    (tmp_path / ".hz" / "functions.py").write_text(FUNCTIONS)
    dev = await serve(dev=True, **DEV)
    await (await dev.user("ada")).request("call", name="greet", args={"who": "ada"})
    text = await suggestion(dev, tmp_path)
    assert [rule["template"] for rule in rules_of(text).values()] == [
        "collection('notes').findAll({owner: userId()}).fetch()",
        "call('greet', anyObject({who: userId()}))",
    ]
    bob = await (await serve(text)).user("bob")
    assert await bob.request("call", name="greet", args={"who": "bob"}) == [{"value": 0}]
    with pytest.raises(WireError, match="not permitted"):
        await bob.request("call", name="greet", args={"who": "ada"})


def test_a_file_of_the_first_format_opens_and_takes_more(tmp_path):
    path = shapes_path(tmp_path)
    path.parent.mkdir()
    path.write_bytes((Path(__file__).parent / "first_format.json").read_bytes())
    text = suggest(tmp_path)
    notes = "collection('notes')"
    assert {name.partition(".")[2]: rule for name, rule in rules_of(text).items()} == {
        "read_news": {"template": "collection('news').limit(any()).fetch()"},
        "read_notes_2": {
            "template": f"{notes}.above({{by: userId()}}, 'closed').fetch()",
            "fields": ["text"],
        },
        "read_notes": {
            "template": f"{notes}.findAll({{tag: any()}}, {{to: userId()}}).anyRead().fetch()"
        },
        "read_notes_3": {
            "template": f"{notes}.findAll({{owner: userId()}})"
            ".order('at', 'descending').limit(50).watch()"
        },
        "store_notes": {
            "template": f"{notes}.store({{id: any(), owner: userId(), text: any()}})",
            "where": "{owner: userId()}",
        },
        "aggregate_staff": {
            "template": "collection('staff').fetch()",
            "fields": ["owner", "pay"],
            "aggregate": True,
            "limit": 0,
        },
        "read_users": {"template": "collection('users').find({id: userId()}).fetch()"},
        "count_votes": {
            "template": "collection('votes').fetch()",
            "fields": ["id"],
            "aggregate": ["count"],
            "limit": 0,
        },
    }
    assert "together with a pluck()" in reviews_of(text, "aggregate_staff")
    more = Shapes()
    more.add(Shaper(Principal({"id": "ada"}), ()).write("votes", "insert", {"n": 1}))
    add_to_file(path, more)
    assert rules_of(text).items() < rules_of(suggest(tmp_path)).items()


@on_sqlite
async def test_keys_that_are_data_are_not_recorded(dev, tmp_path):
    uuid = "c0ffee12-3456-4abc-8def-0123456789ab"
    await dev.bob.put("polls", {"votes": {"carol": True, "dave": "bob"}}, verb="insert")
    await dev.ada.put("seen", {"id": 1, "bob": 1, uuid: 1, "eve@example.com": 1})
    await dev.ada.fetch("polls", find_all=[{"votes": {"ada": True}}])
    await dev.ada.fetch("polls", pluck=["votes.bob"])
    for first in "abcdefghijklmnopqrst":
        await dev.ada.put("counts", {"day": 1, f"{first}word": 1}, verb="insert")
    text = await suggestion(dev, tmp_path)
    recorded = shapes_path(tmp_path).read_text()
    for word in ("ada", "bob", "carol", "dave", "example", "c0ffee", "word"):
        assert word not in recorded
    rules = rules_of(text)
    assert rules["authenticated.store_seen"]["template"].endswith("(anyObject({id: any()}))")
    assert rules["authenticated.insert_counts"]["template"].endswith("(anyObject({day: any()}))")
    assert "no rule below covers the reads of polls" in text


@on_sqlite
async def test_shapes_show_while_serving_and_add_up_across_restarts(dev, serve, tmp_path):
    path = shapes_path(tmp_path)
    await dev.ada.fetch("first")
    await eventually(path.exists)
    path.unlink()
    await dev.ada.fetch("second")
    await eventually(path.exists)
    await dev.stop()
    again = await serve(dev=True, **DEV)
    await (await again.user("ada")).fetch("third")
    names = rules_of(await suggestion(again, tmp_path)).keys()
    assert names == {"authenticated.read_second", "authenticated.read_third"}


@on_sqlite
async def test_nothing_is_recorded_outside_dev_mode(serve, tmp_path):
    gateway = await serve(**DEV)
    await (await gateway.user("ada")).fetch("notes")
    with pytest.raises(SetupError, match="No requests are recorded"):
        await suggestion(gateway, tmp_path)


@on_sqlite
@pytest.mark.parametrize(
    ("contents", "fault"), [('{"version": 3}', "has version 3"), ('{"version": 1', "is damaged")]
)
async def test_an_unusable_file_is_reported_and_kept(dev, tmp_path, caplog, contents, fault):
    shapes_path(tmp_path).write_text(contents)
    assert await dev.ada.fetch("notes") == []
    with pytest.raises(SetupError, match=fault):
        await suggestion(dev, tmp_path)
    assert fault in caplog.text
    assert shapes_path(tmp_path).read_text() == contents


def test_the_number_of_shapes_is_bounded(tmp_path):
    shaper = Shaper(Principal({"id": "ada"}), ())
    shapes = Shapes()
    for number in range(MOST_SHAPES + 50):
        shapes.add(shaper.write(f"c{number}", "insert", {"text": 1}))
    add_to_file(shapes_path(tmp_path), shapes)
    contents = json.loads(shapes_path(tmp_path).read_text())
    assert len(contents["writes"]) == MOST_SHAPES
    assert "rules are missing" in suggest(tmp_path)


def draw_request(draw):
    def value():
        return draw.choice(["userId()", "userId()", "'x'", "null", "[1]", "new Date(5)"])

    def fields():
        names = draw.sample(["id", "owner", "a_b", "größe", "['__proto__']", "'to-do'"], 2)
        inner = [draw.choice([value(), value(), f"{{user: {value()}}}"]) for _ in names]
        pairs = [f"{name}: {text}" for name, text in zip(names, inner, strict=True)]
        return f"{{{', '.join(pairs[: draw.randint(1, 2)])}}}"

    if draw.random() < 0.3:
        return f".{draw.choice(['store', 'insert', 'upsert', 'update', 'remove'])}({fields()})"
    steps = [
        [f".find({fields()})", f".findAll({fields()})", f".findAll({fields()}, {fields()})"],
        [".order('at')", ".order(['at', ['due', 'day']], 'descending')", ".order('id')"],
        [f".above({{at: {value()}}})", ".below({id: 1}, 'closed')", ".after({id: 1, at: 1})"],
        [".limit(1)", ".limit(2)", ".limit(100000)", ".count()", ".max('n')", ".pluck('n.m')"],
        [".watch()"],
    ]
    return "".join(draw.choice(options) for options in steps if draw.random() < 0.55)


@pytest.mark.parametrize("seed", range(4))
def test_a_suggestion_covers_every_request_that_was_recorded(tmp_path, seed):
    draw = random.Random(seed)
    principals = [Principal(None), Principal({"id": "ada", "groups": ["authenticated"]})]
    shapes, asked = Shapes(), []
    while len(asked) < 200:
        principal = draw.choice(principals)
        text = f"collection('c{draw.randrange(10)}'){draw_request(draw)}"
        try:
            request = parse_client_request(text, principal.id, Limits())
        except HorizonError:
            continue
        asked.append((principal, request))
        shaper = Shaper(principal, ())
        if isinstance(request, Read):
            shapes.add(shaper.read(request))
        else:
            shapes.add(shaper.write(request.collection, request.verb, request.data[0]))
    add_to_file(shapes_path(tmp_path), shapes)
    (tmp_path / "schema.toml").write_text(suggest(tmp_path), encoding="utf-8")
    schema = load_schema(tmp_path / "schema.toml")
    ruleset = Ruleset(schema.compiled)
    for principal, request in asked:
        if isinstance(request, Read):
            access = authorize_read(ruleset, principal, request)
            assert request.aggregate or access.limit == request.limit
            own_plan(Selection.of(request), schema.collections[request.collection])
        else:
            access = WriteAccess(ruleset, principal, request.collection, request.verb)
            assert access.covering(request.data[0])
