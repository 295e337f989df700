import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from horizon_py.errors import SetupError
from horizon_py.ruletools.check.check import check_schema, check_stored
from tests.support.server import ROOT

COLLECTIONS = """[collections.notes]
indexes = ["owner", "room_at", {fields = [["due", "day"]]}]
"""
RELATED = """[collections.rooms]
indexes = ["owner"]
[collections.m]
indexes = ["user", "room", "room_user"]
"""
OWN = "{owner: userId()}"
SHIPPED = [path for path in sorted(ROOT.glob("schemas/*.toml")) if ".test." not in path.name]


def rule(template, group="authenticated", **keys):
    if not template.startswith(("any()", "collection", "call")):
        template = f"collection('notes').{template}"
    return group, {"template": template, **keys}


def on(collection):
    return lambda template, **keys: rule(f"collection('{collection}').{template}", **keys)


members, rooms = on("m"), on("rooms")


users = on("users")


def schema_text(rules):
    """An item that is a string goes into the table of the collection m."""
    text = COLLECTIONS
    for number, (group, keys) in enumerate(each for each in rules if type(each) is not str):
        text += f"[groups.{group}.rules.r{number}]\n"
        text += "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return text + RELATED + "\n".join(each for each in rules if type(each) is str) + "\n"


@pytest.fixture
def check(tmp_path):
    def run(text):
        (tmp_path / "schema.toml").write_text(text)
        return check_schema(tmp_path / "schema.toml")

    return run


SELF = "update(anyObject({id: userId()}))"
STORE = "store({id: any(), owner: userId()})"
MINE = "findAll({owner: userId()})"
TEAM = rule("findAll({owner: any()})", where="{team: user('team')}")
IS_MEMBER = "exists('m', {room: outer('room'), user: userId()})"
IS_ADMIN = "exists('m', {room: outer('room'), user: userId(), role: 'admin'})"
OWNS_ROOM = "exists('rooms', {id: outer('room'), owner: userId()})"
READ_ROOM = rule("findAll({room: any()}).order('at')", where=IS_MEMBER)
MODERATE = rule("remove(any())", where=IS_ADMIN)
JOIN = "insert({room: any(), user: userId()})"
INVITE = members("insert({room: any(), user: any()})", check=OWNS_ROOM)
CLOSE_ROOM = rooms("remove(any())", where=OWN)
NAMED_ROOM = rooms("insert({id: any(), owner: userId()})")
CASCADE = 'references.room = {to = "rooms", on_delete = "cascade"}'
VOTE_ONCE = f"not({IS_MEMBER})"
WARNED = {
    "own-attribute": [
        [users("update({id: userId(), team: any()})"), TEAM],
        [users("update({id: userId(), team: string()})"), TEAM],
        [users(SELF, hide=["groups"]), TEAM],
        [users(SELF, fields=["team"], group="staff"), TEAM],
        [users(SELF, fields=["t"]), rule("findAll({owner: user('t.id')})")],
        [users(SELF, fields=["t"]), rule("find(any())", where="{t: oneOf(user('t'))}")],
        [users(SELF, fields=["pro"]), rule("find(any())", validator="(user) => user.pro")],
        [users(SELF, fields=["t"]), rule("anyRead()", deny=True, where="{t: ne(user('t'))}")],
        [users(SELF, fields=["t"]), rule("call('f')", where="{t: user('t')}")],
        [
            users("update({id: userId(), plan: any('free', 'pro')})"),
            rule("find(any())", where="caller({plan: 'pro'})"),
        ],
    ],
    "self-grant": [
        [members(JOIN), READ_ROOM],
        [members("insert({room: string()})", set="{user: userId()}"), READ_ROOM],
        [members("anyWrite()", where="{user: userId()}"), READ_ROOM],
        [members(JOIN, check="exists('rooms', {id: outer('room')})"), READ_ROOM],
        [members(JOIN, check=f"or({OWNS_ROOM}, {{user: userId()}})"), READ_ROOM],
        [members(JOIN), rule("insert({room: any()})", check=IS_MEMBER)],
        [members(JOIN), rule("anyRead()", deny=True, where=f"not({IS_MEMBER})")],
        [members(JOIN), rule("call('f')", where=IS_MEMBER)],
        [members("update({id: any(), room: any()})", where="{user: userId()}"), READ_ROOM],
        [members("update({id: any(), role: any()})", where="{user: userId()}"), MODERATE],
        [members("insert(any())", check=IS_MEMBER), MODERATE],
        [
            members("remove(any())", where="{user: userId()}"),
            rule("insert(any())", check=VOTE_ONCE),
        ],
        [
            rule("update({id: any(), readers: any()})", on=["push"]),
            rule("find(any())", where="{readers: contains(userId())}"),
        ],
    ],
    "reused-id": [
        [NAMED_ROOM, CLOSE_ROOM, INVITE, READ_ROOM],
        [rooms("anyWrite()", where=OWN), INVITE],
        [NAMED_ROOM, CLOSE_ROOM, INVITE, READ_ROOM, CASCADE],
        [
            NAMED_ROOM,
            CLOSE_ROOM,
            rooms("find(any())", where="exists('m', {room: outer('id'), user: userId()})"),
        ],
    ],
    "new-owner": [
        [rule("anyWrite()", where=OWN, check="{n: gt(0)}")],
        [rule("anyWrite()", where=OWN, check="true")],
        [rule("update(anyObject())", where=OWN, check="{n: gt(0)}")],
        [rule("anyWrite()", where=IS_MEMBER, check="{n: gt(0)}")],
        [rule("anyWrite()", where=f"and({OWN}, {IS_MEMBER})", check=IS_MEMBER)],
        [rule("upsert(any())", where="{id: userId()}", check="{n: gt(0)}")],
    ],
    "erases-hidden": [
        [rule("anyWrite()", where=OWN), rule("anyRead()", where=OWN, hide=["flag"])],
        [rule(STORE, where=OWN), rule("anyRead()", hide=["meta.flag"])],
        [rule("replace(any())", where=OWN), rule("anyRead()", fields=["owner", "text"])],
        [
            rule("store(any())", where=OWN),
            rule("anyRead()"),
            rule("anyRead()", group="default", deny=True, fields=["flag"]),
        ],
    ],
    "limit-lifted": [
        [rule("anyRead()", limit=3), rule("anyRead()", where=OWN)],
        [rule("anyRead()", limit=3, group="default"), rule("anyRead()", where=OWN, limit=9)],
        [rule("anyRead()", limit=3), rule("anyRead()", fields=["title"], group="staff")],
        [rule("anyRead()", limit=3), rule("order('id')", where=OWN)],
    ],
    "aggregate-leak": [
        [rule("anyRead()", aggregate=True, limit=0)],
        [rule("anyRead()", aggregate=["count", "sum"], limit=0, fields=["pay"])],
        [rule("findAll({id: any()})", aggregate=["avg"], limit=0)],
        [rule("fetch()", aggregate=True, limit=0)],
    ],
    "partial-aggregate": [
        [rule("anyRead()", where="{id: 4}", aggregate=True), rule("anyRead()", where="{id: 1}")],
        [rule("anyRead()", where=OWN, aggregate=True), rule("anyRead()")],
        [rule("anyRead()", where=OWN, aggregate=["count"]), rule("anyRead()", group="staff")],
        [rule("anyRead()", where=OWN, aggregate=True), rule("anyRead()", aggregate=["count"])],
    ],
    "use-unique": [
        [members(JOIN, check=VOTE_ONCE)],
        [members("anyWrite()", deny=True, check=IS_MEMBER)],
    ],
    "own-groups": [
        [users(SELF)],
        [users("anyWrite()", where="{id: userId()}")],
        [users("update({id: userId(), groups: anyArray(any())})")],
        [users(SELF, fields=["name", "groups"], on=["push"])],
        [users(SELF, validator="(user, before, after) => after.name.length < 9")],
        [users("replace({id: userId(), name: any()})")],
        [rule("any()", group="staff")],
        [users(SELF), users("anyWrite()", deny=True, fields=["email"])],
    ],
    "stored-owner": [
        [rule(STORE)],
        [rule(STORE, group="editors")],
        [rule(STORE, where="{locked: false}")],
        [rule("remove(any())")],
        [rule("update({id: any(), text: any()})")],
        [rule("anyWrite()", check=OWN)],
        [rule("store(any())", set=OWN)],
        [rule("store(any())", validator="function (c, old, doc) { return doc.owner === c.id }")],
        [rule("anyWrite()"), rule("anyWrite()", deny=True, on=["delete"])],
    ],
    "visitors-write": [
        [rule("insert({text: any()})", group="default")],
        [rule("insert({text: any()})", group="unauthenticated")],
        [rule("insert({owner: userId()})", group="default")],
        [rule("insert({text: any()})", group="default", set=OWN)],
        [rule("insert(any())", group="default", validator="(_, before, {text}) => !!text")],
    ],
    "no-index": [
        [rule("findAll({tag: any()})")],
        [rule("findAll({tag: any()}).anyRead()")],
        [rule("findAll({room: any()})")],
        [rule(f"{MINE}.order('at')")],
        [rule("above({size: any()})")],
        [rule("find(any({owner: any()}, {tag: any()}))")],
        [rule("anyRead()", where="{author: userId()}")],
        [rule("anyRead()", where="{readers: contains(userId())}")],
        [rule("anyRead()", where="exists('notes', {id: outer('tag'), owner: userId()})")],
        [rule("anyRead()", where="exists('notes', {owner: outer('id'), reader: userId()})")],
    ],
    "no-effect": [
        [rule("insert(any())", where=OWN, check="{n: 1}")],
        [rule("remove(any())", where=OWN, fields=["a"])],
        [rule("insert({owner: userId()})", set=OWN)],
        [rule("update({id: any(), a: any()})", where=OWN, fields=["b"])],
        [rule("update({a: any()})", where=OWN)],
    ],
    "shadowed": [
        [rule("anyRead()", where=OWN), rule("anyRead()", group="default")],
        [rule(MINE), rule("findAll({owner: any()})")],
        [rule(f"{MINE}.limit(5).watch()", hide=["secret"]), rule(f"{MINE}.anyRead()")],
        [rule("insert({a: 1})", validator="() => false"), rule("insert(anyObject())")],
        [rule(MINE), rule("anyRead()", group="default", deny=True)],
        [rule("call('f', {n: integer(1, 5)})"), rule("call(any())")],
    ],
}
SOUND = [
    [rule("update(anyObject())", check="{owner: and(userId(), old('owner'))}")],
    [rule("update({id: any(), text: any()})", check=OWN)],
    [rule(f"{MINE}.filter({{tag: any()}}).order('due', 'ascending', {{missing: 'last'}})")],
    [users("update({id: userId(), name: any()})"), TEAM],
    [users("update({id: any(), team: any()})", group="managers"), TEAM],
    [users(SELF, fields=["team"], check="{team: old('team')}"), TEAM],
    [users(SELF, fields=["team"]), users("anyWrite()", deny=True, fields=["team"]), TEAM],
    [users(SELF, fields=["name"]), rule("insert({text: any()})", set="{by: user('name')}")],
    [users(SELF, fields=["name"]), rule("find(any())", where="{to: login('name')}")],
    [INVITE, READ_ROOM],
    [members(JOIN, check="exists('rooms', {id: outer('room'), open: true})"), READ_ROOM],
    [members(JOIN, check="{room: 'lobby'}"), READ_ROOM],
    [members(JOIN, group="staff"), READ_ROOM],
    [members(JOIN, validator="(user, _, row) => user.rooms.includes(row.room)"), READ_ROOM],
    [members(JOIN, set="{role: 'guest'}"), MODERATE],
    [members("anyWrite()", where=IS_ADMIN), READ_ROOM, MODERATE],
    [members("insert(any())", check=f"and({IS_MEMBER}, {{role: 'guest'}})"), MODERATE],
    [members("update({id: any(), nick: any()})", where="{user: userId()}"), READ_ROOM, MODERATE],
    [members("remove(any())", where="{user: userId()}"), READ_ROOM],
    [rooms("insert({owner: userId()})"), CLOSE_ROOM, INVITE, READ_ROOM],
    [NAMED_ROOM, INVITE, READ_ROOM],
    [NAMED_ROOM, CLOSE_ROOM, INVITE, CASCADE],
    [members(JOIN, check=VOTE_ONCE), 'unique = [["room", "user"]]'],
    [rule("anyWrite()", where=OWN, check="{owner: userId(), n: gt(0)}")],
    [rule("anyWrite()", where=OWN, check="{n: gt(0)}", set=OWN)],
    [rule("update(anyObject())", where=OWN, check="{n: gt(0)}", fields=["n"])],
    [rule("update(anyObject())", where=OWN, check="{owner: old('owner')}")],
    [rule("update({id: any(), owner: any()})", where=OWN, check="true")],
    [rule("anyWrite()", where=OWN, hide=["flag"]), rule("anyRead()", where=OWN, hide=["flag"])],
    [rule("upsert(any())", where=OWN), rule("anyRead()", where=OWN, hide=["flag"])],
    [rule("anyWrite()", where=OWN), rule("anyRead()", where=OWN), rule("anyRead()", hide=["f"])],
    [rule("anyRead()", limit=3, hide=["a"], aggregate=True), rule("anyRead()", where=OWN, limit=3)],
    [rule("anyRead()", limit=3), rule("anyRead()", group="staff")],
    [rule("anyRead()", limit=3), rule("find(any())", where=OWN)],
    [rule("order('id')", limit=3), rule(MINE, where=OWN)],
    [rule("anyRead()", limit=3, group="unauthenticated"), rule("anyRead()", where=OWN)],
    [rule("anyRead()", aggregate=["count"], limit=0), rule("anyRead()", where=OWN)],
    [rule("findAll({owner: any()})", aggregate=["sum"], limit=0, fields=["n"])],
    [rule("call('f')"), rule("call('g')"), rule("anyRead()"), rule("insert({a: optional(1)})")],
    [rule("insert({a: optional(any())})"), rule("insert({a: any(), b: optional(1)})")],
    [rule(MINE), rule("anyRead()", deny=True, validator="(user, row) => row.secret")],
    [rule("anyRead()", where="exists('notes', {room: outer('id'), owner: userId()})")],
    [rule("anyRead()", where=f"and({OWN}, exists('notes', {{id: outer('tag'), a: userId()}}))")],
    [rule("update({id: any(), a: any()})", where=OWN, fields=["a.b"])],
    [users("update({id: userId(), name: any()})")],
    [users(SELF, hide=["groups"])],
    [users(SELF, fields=["name"])],
    [users(SELF, validator="(user, a, b) => `${a.groups}` === `${b.groups}`")],
    [users(SELF, validator="(user, a, b) => Object.keys(b).length === 3")],
    [users(SELF), users("anyWrite()", group="default", deny=True, fields=["groups"])],
    [users("update({id: userId(), groups: user('groups')})")],
    [users("find({id: userId()})")],
    [rule("any()", group="admin")],
    [rule(STORE, where=OWN)],
    [rule(STORE, on=["create"])],
    [rule(STORE, validator="(user, before) => !before || before.owner === user.id")],
    [rule(STORE, validator="(...args) => !args[1]")],
    [rule("store({owner: userId()})")],
    [rule("insert({id: any(), owner: userId()})")],
    [rule("store({id: userId(), text: any()})")],
    [rule("store(any())", check="{id: userId()}")],
    [rule("remove(any())", group="moderators")],
    [rule("remove(any())", validator="(user) => user.moderator === true")],
    [rule("update({id: any(), text: any()})", where="true")],
    [rule("update({id: any(), likes: any()})", on=["push"])],
    [rule("anyWrite()"), rule("anyWrite()", deny=True, where="{owner: ne(userId())}")],
    [rule("anyWrite()", group="default", where=OWN)],
    [rule("store({id: userId()})", group="default")],
    [rule("insert({team: user('team')})", group="default")],
    [rule("insert(any())", group="default", validator="(user) => user.id !== null")],
    [rule("insert(any())", group="default"), rule("anyWrite()", "unauthenticated", deny=True)],
    [rule("find(any())"), rule("findAll({id: any(), tag: any()})")],
    [rule("findAll({room: any()}).anyRead()")],
    [rule("findAll({room: any()}).order(any(), any())")],
    [rule("findAll({room: any()}).order('at', 'descending').limit(5)")],
    [rule("findAll({due: any()})"), rule("order([['due', 'day']])")],
    [rule("anyRead()", where=OWN), rule("anyRead()", where="{public: true}")],
    [rule("anyRead()", where=OWN), rule("anyRead()", fields=["title"])],
    [rule("anyRead()", where=OWN, aggregate=True, limit=0), rule("anyRead()")],
    [rule("anyRead()", where=OWN, aggregate=True), rule("find(any())")],
    [rule("anyRead()", where=OWN, aggregate=True), rule("anyRead()", group="unauthenticated")],
    [rule("anyRead()", where=OWN), rule("anyRead()", group="staff")],
    [rule("anyRead()", where=OWN), rule("anyRead()", validator="(u, row) => row.ok")],
    [rule(MINE), rule("findAll({owner: any()}).fetch()")],
    [rule(f"{MINE}.anyRead()"), rule("findAll({owner: any()})")],
    [rule(MINE), rule("anyRead()"), rule("anyRead()", deny=True, fields=["owner"])],
    [rule("insert({a: any()})", set=OWN), rule("insert({a: any()})", set="{n: 1}")],
]


@pytest.mark.parametrize(
    ("kind", "rules"), [(kind, rules) for kind, cases in WARNED.items() for rules in cases]
)
def test_a_hole_is_reported_at_its_rule(check, kind, rules):
    (finding,) = check(schema_text(rules))
    assert finding.kind == kind
    assert finding.place.endswith("schema.toml:3") and finding.rule.endswith(".r0")


@pytest.mark.parametrize("rules", SOUND)
def test_a_sound_schema_has_no_warning(check, rules):
    assert check(schema_text(rules)) == []


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_the_shipped_schemas_have_no_warning(path):
    assert list(map(str, check_schema(path))) == []


def test_a_warning_names_the_way_in_and_the_fix(check):
    (finding,) = check(schema_text([members(JOIN), READ_ROOM]))
    assert finding.message.startswith(
        "users can add a document for themselves to m with any room, "
        "and groups.authenticated.rules.r1 trusts that; add a `check`"
    )
    (finding,) = check(schema_text([NAMED_ROOM, CLOSE_ROOM, INVITE]))
    assert finding.message.endswith(f"add {CASCADE} to [collections.m]")
    (finding,) = check(schema_text([members(JOIN, check=VOTE_ONCE)]))
    assert 'add unique = [["room", "user"]] to [collections.m]' in finding.message


async def test_the_advice_for_a_leaking_aggregate_keeps_a_rows_fields_back(check, serve):
    leaking = rule("anyRead()", "default", limit=0, aggregate=["sum"], fields=["pin"])
    (finding,) = check(schema_text([leaking]))
    assert 'write aggregate = ["count"] and take out `fields`' in finding.message
    advised = schema_text([rule("anyRead()", "default", limit=0, aggregate=["count"])])
    assert check(advised) == []
    gateway = await serve(advised)
    await gateway.admin.put("notes", {"id": 1, "pin": 4711})
    visitor = await gateway.connect()
    count = partial(visitor.allowed, "query", "notes", aggregate=["count"])
    assert await count()
    assert not await count(find_all=[{"id": 1, "pin": 4711}])
    assert not await count(find_all=[{"id": 1}], filter={"pin": 4711})


def test_a_team_tracker_has_no_warning_until_a_guard_is_lost(check):
    text = (Path(__file__).parent / "tracker.toml").read_text()
    assert check(text) == []
    for guard, weaker, kind in [
        ("""check = "is('admin')"  # add""", "", "self-grant"),
        ('fields = ["nick"]', 'fields = ["nick", "role"]', "self-grant"),
        ("and(is('member'), {title", "and({title", "new-owner"),
    ]:
        assert guard in text
        assert [finding.kind for finding in check(text.replace(guard, weaker))] == [kind]


def test_a_recursive_condition_is_looked_into(check):
    sees = f"or({IS_MEMBER}, exists('notes', and({{id: outer('parent')}}, is('sees'))))"
    text = schema_text([members(JOIN), rule("find(any())", where="is('sees')")])
    assert [found.kind for found in check(f'{text}[conditions]\nsees = "{sees}"')] == ["self-grant"]


def test_a_difference_from_horizon_is_a_warning(check):
    found = check('dialect = "horizon-2.0"\n' + schema_text([rule("anyRead(userId())")]))
    assert [finding.kind for finding in found] == ["dialect"]


async def test_stored_rules_get_the_same_warnings(check, serve, store):
    text = schema_text([members(JOIN), READ_ROOM])
    await serve(text)
    assert check_stored(await store.metadata()) == [replace(check(text)[0], place="")]


def test_of_two_equal_rules_the_second_is_shadowed(check):
    (finding,) = check(schema_text([rule(MINE), rule(MINE)]))
    assert (finding.kind, finding.rule) == ("shadowed", "groups.authenticated.rules.r1")


def test_the_index_that_a_warning_offers_ends_it(check):
    text = "[collections.notes]\n" + schema_text([rule(f"{MINE}.order('at')")])[len(COLLECTIONS) :]
    (finding,) = check(text)
    assert check(text + finding.message.partition("add:\n")[2]) == []


def test_a_validator_from_a_file_is_read_too(check, tmp_path):
    (tmp_path / "rules.js").write_text(
        "export function blind(user, before, after) { return after.text !== '' }\n"
    )
    (finding,) = check(schema_text([rule(STORE, validator_file="rules.js#blind")]))
    assert finding.kind == "stored-owner"
    (tmp_path / "rules.js").write_text("export const blind = (user, before) => !before\n")
    assert check(schema_text([rule(STORE, validator_file="rules.js#blind")])) == []


def test_a_comment_waives_the_kinds_that_it_names(check):
    text = schema_text([rule(STORE, group="default")])
    assert {finding.kind for finding in check(text)} == {"stored-owner", "visitors-write"}
    waived = text.replace("[groups", "# check: ignore visitors-write\n# A guest book.\n[groups")
    assert [finding.kind for finding in check(waived)] == ["stored-owner"]


def test_errors_have_their_lines(check):
    with pytest.raises(SetupError, match=r"schema\.toml:4: .*did you mean findAll"):
        check(schema_text([rule("findall({})")]))
    with pytest.raises(SetupError, match=r'schema\.toml:4: .*unknown collection "note"'):
        check(schema_text([rule("collection('note')")]))
