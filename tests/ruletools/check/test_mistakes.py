"""The schema is checked against its own shapes."""

import json
import logging

import pytest

from horizon_py.functions.project import load_project
from horizon_py.rules.compile.constraint_syntax import CONSTRAINT_KEYS
from horizon_py.rules.compile.rule import KEYS
from horizon_py.ruletools.check.check import check_schema, check_stored
from horizon_py.ruletools.check.mentions import COLLECTION_KEYS, RULE_KEYS
from tests.support.commands import hz
from tests.support.server import ROOT

MISTAKES = {
    "unknown-field",
    "wrong-type",
    "self-comparison",
    "missing-field",
    "unknown-collection",
    "unknown-function",
}
COLLECTIONS = '''
[collections.users]
shape = """{groups: anyArray(string()), team: optional(string()),
            teams: optional(anyArray(string())), age: optional(integer())}"""

[collections.members]
shape = "{room: string(), user: string(), role: any('guest', 'host')}"
indexes = ["user", "room"]

[collections.loose]

[collections.jobs]
shape = "any({kind: 'mail', to: string()}, {kind: 'wait', seconds: number()})"

[collections.posts]
shape = """{owner: string(), title: string(1, 80), state: any('draft', 'live'),
  room: optional(string()), parent: optional(string()), salary: optional(number()),
  secret: optional(boolean()), embargo: optional(date()), stars: optional(integer(1, 5)),
  created_at: optional(date()), readers: optional(anyArray(string())),
  items: optional(anyArray({cost: number(), parts: anyArray({name: string()})})),
  meta: optional({key: string()}), roles: optional(anyObject()), extra: optional(any())}"""
'''
NEW_POST = "owner: userId(), title: any(), state: any()"


def rule(template="anyRead()", **keys):
    if not template.startswith(("any(", "collection", "call")):
        template = f"collection('posts').{template}"
    lines = [
        f"{key} = {json.dumps(value)}" for key, value in {"template": template, **keys}.items()
    ]
    return "\n".join(["[groups.authenticated.rules.r]", *lines, ""])


def where(condition):
    return rule(where=condition)


def update(**keys):
    return rule("update(anyObject())", **keys)


def member(test):
    return f"exists('members', {{user: userId(), {test}}})"


def named(**conditions):
    return "[conditions]\n" + "".join(f"{n} = {json.dumps(c)}\n" for n, c in conditions.items())


@pytest.fixture
def mistakes(tmp_path):
    """The text follows the table of the collection `posts`."""

    def run(text, functions=""):
        (tmp_path / "schema.toml").write_text(COLLECTIONS + text)
        imports = "from horizon_py import after_write, before_write, function\n"
        (tmp_path / "functions.py").write_text(imports + functions)
        found = check_schema(tmp_path / "schema.toml", load_project(tmp_path / "functions.py"))
        return [finding for finding in found if finding.kind in MISTAKES]

    return run


WARNED = {
    "unknown-field": [
        (
            rule(hide=["salry"]),
            'in `hide`, the shape of "posts" has no field "salry"; did you mean salary?',
        ),
        (rule(fields=["titel"]), "did you mean title?"),
        (rule(hide=["items.cots"]), "did you mean items.cost?"),
        (rule(hide=["items.parts.nmae"]), "did you mean items.parts.name?"),
        (rule(hide=["mta.key"]), '"mta"; did you mean meta?'),
        (rule(hide=["title.text"]), '"title" is string(1, 80)'),
        (rule(hide=["zzz"]), "expected one of: id, owner, title"),
        (rule(deny=True, where="{secrte: true}"), "did you mean secret?"),
        (rule(deny=True, fields=["salry"]), "did you mean salary?"),
        (update(hide=["ownr"]), "did you mean owner?"),
        (update(check="{ownr: userId()}"), "in `check`"),
        (update(check="{owner: old('ownr')}"), "did you mean owner?"),
        (update(set="{room: user('taem')}"), 'in `set`, the shape of "users"'),
        (update(set="{readers: [user('taem')]}"), "did you mean team?"),
        (where("not(or({owner: 'a'}, {stat: missing()}))"), "did you mean state?"),
        (where("{owner: field('titel')}"), "did you mean title?"),
        (where("{'items.cost': 1}"), "contains()"),
        (where("{items: contains({cots: 1})}"), '"items[].cots"; did you mean items.cost?'),
        (where("{rols: at(userId(), 'host')}"), "did you mean roles?"),
        (where("{roles: at(user('taem'), 'host')}"), "did you mean team?"),
        (where("{room: user('taem')}"), "did you mean team?"),
        (where("caller({taem: 'a'})"), "did you mean team?"),
        (where("caller({login: {emial: 'a'}})"), "did you mean login.email?"),
        (where(member("rom: outer('room')")), 'the shape of "members" has no field "rom"'),
        (where(member("room: outer('rom')")), 'the shape of "posts" has no field "rom"'),
        (where(member("room: field('title')")), 'the shape of "members" has no field "title"'),
        (
            where(
                "exists('members', and({user: userId()}, exists('posts', {id: outer('title')})))"
            ),
            'the shape of "members" has no field "title"',
        ),
        (rule("findAll({ownr: userId()})"), "in `template`"),
        (rule("find({meta: {kye: any()}})"), "did you mean meta.key?"),
        (rule("findAll({room: user('taem')})"), "did you mean team?"),
        (rule("order('titel')"), "did you mean title?"),
        (rule("above({strs: any()})"), "did you mean stars?"),
        (rule("filter({stat: optional(oneOf(any()))})"), "did you mean state?"),
        (rule("update({id: any(), titel: optional(any())})"), "did you mean title?"),
        (rule("update({id: any(), items: anyArray({cots: any()})})"), "did you mean items.cost?"),
        (rule("collection(any('posts', 'jobs')).anyRead()", hide=["salry"]), '"jobs" or "posts"'),
        (rule("collection(any('posts', 'jobs')).anyRead()", where="{owner: 'a'}"), '"jobs" has'),
        (rule("call('f', {room: string()})", where=member("room: outer('rom')")), "call's pattern"),
        (rule("call('f', {team: user('taem')})"), "did you mean team?"),
        (where("is('own')") + named(own="{ownr: userId()}"), "did you mean owner?"),
        (named(unused=member("rol: 'host'")), "did you mean role?"),
        (
            where("is('sees')")
            + named(
                sees="or({owner: userId()}, exists('posts', and({id: outer('parnt')}, is('sees'))))"
            ),
            "did you mean parent?",
        ),
        ('indexes = ["ownr"]', "did you mean owner?"),
        ('indexes = [{fields = [["owner"], ["meta", "kye"]]}]', "did you mean meta.key?"),
    ],
    "wrong-type": [
        (rule(deny=True, where="{embargo: gt('2020-01-01')}"), "new Date('2020-01-01')"),
        (where("{state: ne('drfat')}"), "never 'drfat'; did you mean 'draft'?"),
        (where("{state: oneOf(['draft', 'lvie'])}"), "did you mean 'live'?"),
        (where("{secret: 'true'}"), "is boolean()"),
        (where("{stars: 6}"), "never 6"),
        (where("{stars: 1.5}"), "never 1.5"),
        (where("{stars: gt(5)}"), "gt(5) never holds"),
        (where("{stars: lt(1)}"), "lt(1) never holds"),
        (where("{salary: lte(now())}"), "is number()"),
        (where("{salary: like('1%')}"), "is number()"),
        (where("{state: matches('^x')}"), "never holds"),
        (where("{readers: userId()}"), "contains()"),
        (where("{readers: contains(7)}"), '"readers[]" is string()'),
        (where("{owner: contains(userId())}"), "has no items"),
        (where("{owner: at(userId(), 'a')}"), "no keys"),
        (where("{room: user('age')}"), "never match"),
        (where("{room: user('teams')}"), "never match"),
        (where("{room: oneOf(user('team'))}"), "oneOf() takes a list"),
        (where("{salary: oneOf(user('teams'))}"), "never match"),
        (where("{salary: login('name')}"), "is number()"),
        (where("{embargo: gt(field('title'))}"), "never match"),
        (where("caller({groups: 'staff'})"), "contains()"),
        (where(member("role: outer('state')")), "never match"),
        (where(member("role: 'hots'")), "did you mean 'host'?"),
        (rule("findAll({state: any('draft', 'lvie')})"), "did you mean 'live'?"),
        (rule("above({embargo: '2020'})"), "no bound"),
        (rule("filter({embargo: gt(5)})"), "is date()"),
        (rule("update({id: any(), stars: string()})"), "never string()"),
        (update(set="{secret: userId()}"), "in `set`"),
        (rule(fields=["title", "meta"], aggregate=["sum"]), "sum() needs a number"),
        ('indexes = ["meta"]', "no index holds an object"),
        ('indexes = [{fields = [["title"]], each = true}]', "has no items"),
        ('references.secret = {to = "users"}', "never match"),
    ],
    "self-comparison": [
        (where(member("room: field('room')")), '"room" is compared with itself'),
        (update(check="{stars: gte(field('stars'))}"), "old()"),
        (rule("collection('loose').anyRead()", where="{a: ne(field('a'))}"), "itself"),
    ],
    "missing-field": [
        (rule("insert({title: any(), state: any()})"), 'requires "owner", which'),
        (rule("store({title: any()})"), 'requires "owner" and "state"'),
        (rule("replace({id: any(), title: any(), state: any()})"), '"owner"'),
        (rule("insert(any())", hide=["state"]), '"state"'),
        (rule("anyWrite()", on=["create"], fields=["title", "state"]), '"owner"'),
        (rule("collection('jobs').insert({kind: any()})"), '"to"'),
    ],
    "unknown-collection": [
        (named(unused="exists('membres', {user: userId()})"), "did you mean members?"),
    ],
}
SOUND = [
    rule(hide=["salary", "items.cost", "items.parts.name", "roles.x", "extra.a.b", "$hz_v$"]),
    rule(fields=["id", "meta.key"]),
    rule(fields=["items.cost"], aggregate=["sum", "avg"]),
    rule(fields=["title"], aggregate=["count", "max"]),
    rule(fields=["roles.n"], aggregate=["sum"]),
    rule("collection('loose').anyRead()", where="{a: {b: gt(1)}}", hide=["c"], aggregate=["sum"]),
    rule("collection('jobs').anyRead()", where="or({kind: 'wait'}, {to: 'a'})", hide=["seconds"]),
    rule("collection(any('posts', 'jobs')).anyRead()", hide=["salary", "to"]),
    rule("collection(any()).anyRead()", hide=["whatever"], where="{owner: userId()}"),
    rule("collection('users').find(userId())", where="{groups: contains('a')}"),
    where("{id: any(7, 'a', userId()), '$hz_v$': gt(0)}"),
    where("{room: or(missing(), null, user('team'), claim('org.id'), login('name'))}"),
    where("{room: oneOf(user('teams')), stars: oneOf([1, user('age')])}"),
    where("{title: and(ne(''), ne(null), ilike('a%'), gt('a'))}"),
    where("{state: and(like('d%'), lt('e'), ne('live'))}"),
    where("{stars: and(gte(5), lte(1), 2.0, gt(field('salary')))}"),
    where("{embargo: or(lte(now(-60)), gt(new Date('2020-01-01')), new Date(0))}"),
    where("{readers: or([], ['a'], contains(userId()), contains(field('owner')))}"),
    where("{items: contains({cost: gt(field('salary')), parts: contains({name: 'a'})})}"),
    where("{roles: at(userId(), 'host'), meta: at(user('team'), 'a'), extra: contains(1)}"),
    where("caller({id: any(), groups: contains('a'), provider: 'x', claims: {a: 1}, age: gt(1)})"),
    where("caller({login: {email: like('%@a.example')}})"),
    where(member("room: outer('room'), role: 'host'")),
    where("exists('posts', {id: outer('id')})"),
    update(check="{owner: old('owner')}", set="{embargo: now(), room: user('team')}"),
    rule("filter({embargo: gt(any()), secret: boolean(), readers: contains(any())})"),
    rule("findAll({state: string()}).order([['meta', 'key']]).after(any()).limit(5)"),
    rule("above({stars: 0}).below({stars: any()})"),
    rule("update({id: any(), stars: number(), readers: anyArray(userId()), roles: {a: 1}})"),
    rule("upsert({id: any(), stars: any()})"),
    rule("remove(any())"),
    rule(f"insert({{{NEW_POST}}})"),
    rule("insert({title: any()})", set="{owner: userId(), state: 'draft'}"),
    rule("insert(anyObject({title: any()}))"),
    rule("collection('jobs').insert({kind: 'wait', seconds: any()})"),
    rule("anyWrite()", deny=True, on=["create"], fields=["secret"]),
    rule("call('f', {room: user('team')})", where="{room: 'a'}"),
    rule("call('f')", where=member("room: outer('anything')")),
    named(own="{whatever: outer('x'), other: old('y')}"),
    r"""indexes = ['created\_at', "owner_id", "extra", {fields = [["readers"]], each = true}]""",
    'unique = [["owner", "meta.key"]]\nreferences.readers = {to = "users", each = true}',
]


@pytest.mark.parametrize(
    ("kind", "text", "words"), [(kind, *case) for kind, cases in WARNED.items() for case in cases]
)
def test_what_cannot_occur_gets_one_warning(mistakes, kind, text, words):
    (finding,) = mistakes(text)
    assert finding.kind == kind and words in finding.message


@pytest.mark.parametrize("text", SOUND)
def test_what_can_occur_gets_none(mistakes, text):
    assert mistakes(text) == []


def test_every_key_is_walked_or_names_no_field():
    plain = {"validator", "validator_file", "validator_source", "on", "limit", "deny", "message"}
    assert RULE_KEYS.keys() == KEYS.keys() - plain
    assert COLLECTION_KEYS.keys() == {"indexes", *CONSTRAINT_KEYS} - {"shape"}


def test_each_path_that_the_shape_lacks_is_named(mistakes):
    assert len(mistakes(rule(hide=["salry", "secrte"], where="{ownr: field('titel')}"))) == 4


def test_an_index_on_a_name_with_an_underscore_is_told_how_to_escape_it(mistakes):
    found = mistakes('indexes = ["owner_created_at"]')
    assert found[0].message.endswith(r'for the one field "created_at", write "created\\_at"')
    assert mistakes(r'indexes = ["owner_created\\_at"]') == []


def test_a_mistake_in_a_named_condition_is_told_once_at_its_line(mistakes):
    conditions = named(a="is('host')", host=member("rol: 'host'"))
    (finding,) = mistakes(where("is('a')") + conditions)
    assert finding.rule == "conditions.host"
    line = int(finding.place.rpartition(":")[2])
    assert (COLLECTIONS + where("is('a')") + conditions).split("\n")[line - 1].startswith("host")


def test_a_comment_waives_a_mistake(mistakes):
    waiver = "# check: ignore unknown-field\n"
    assert mistakes(f'{waiver}indexes = ["ownr"]\n{waiver}{rule(hide=["salry"])}') == []


def hook(decorator):
    return f"@{decorator}\ndef guard(call, before, after): return after\n"


@pytest.mark.parametrize("kind", ["before_write", "after_write"])
def test_a_hook_on_an_unknown_collection(mistakes, kind):
    (finding,) = mistakes("", hook(f"{kind}('post')"))
    assert (finding.kind, finding.rule) == ("unknown-collection", f"@{kind} guard")
    assert finding.place.endswith("functions.py:2") and "did you mean posts?" in finding.message
    assert mistakes("", hook(f"{kind}('posts')") + hook(f"{kind}('users')")) == []


def test_a_hook_fills_a_field_that_the_shape_lacks(mistakes):
    (finding,) = mistakes("", hook("before_write('posts', fills=['meta.key', 'ownr'])"))
    assert finding.kind == "unknown-field" and "did you mean owner?" in finding.message


def test_a_hook_may_supply_what_the_shape_requires(mistakes):
    text = rule("insert({title: any(), state: any()})")
    assert mistakes(text, hook("before_write('posts', fills=['owner'])")) == []
    assert mistakes(text, hook("before_write('posts')")) == []
    for other in ("before_write('posts', fills=['room'])", "after_write('posts')"):
        assert [finding.kind for finding in mistakes(text, hook(other))] == ["missing-field"]


def test_a_hook_may_convert_what_a_template_takes(mistakes):
    text = rule("update({id: any(), code: string(), embargo: string()})", check="{code: 'a'}")
    assert len(mistakes(text)) == 3
    assert mistakes(text, hook("before_write('posts')")) == []
    assert len(mistakes(update(hide=["ownr"]), hook("before_write('posts')"))) == 1


def test_a_rule_for_a_function_that_is_not_there(mistakes):
    functions = "@function\ndef delete(call): pass\n"
    (finding,) = mistakes(rule("call('delte')", deny=True), functions)
    assert finding.kind == "unknown-function" and "did you mean delete?" in finding.message
    assert mistakes(rule("call('delete')"), functions) == []


@pytest.mark.parametrize(
    "project", ["examples/chat", "examples/tracker", "horizon_py/cli/templates/react"]
)
def test_the_shipped_projects_have_no_warning(project):
    assert "no warnings" in hz("schema", "check", "--strict", cwd=ROOT / project)


def logged(caplog):
    return [r.message for r in caplog.records if r.name.endswith("check.start_up")]


async def test_a_start_with_only_stored_rules_warns(serve, store, caplog):
    with caplog.at_level(logging.WARNING):
        await serve(COLLECTIONS + 'indexes = ["ownr"]\n' + rule(hide=["salry"]))
    index, hidden = logged(caplog)
    assert "collections.posts.indexes" in index and "did you mean owner?" in index
    assert "groups.authenticated.rules.r" in hidden and "did you mean salary?" in hidden
    assert list(map(str, check_stored(await store.metadata()))) == [index, hidden]


async def test_a_start_heeds_the_comments_of_the_projects_file(serve, tmp_path, caplog):
    text = (
        COLLECTIONS + 'indexes = ["ownr"]\n# check: ignore unknown-field\n' + rule(hide=["salry"])
    )
    (tmp_path / ".hz").mkdir(exist_ok=True)
    (tmp_path / ".hz/schema.toml").write_text(text)
    await serve(text)
    (line,) = logged(caplog)
    assert "schema.toml:" in line and "did you mean owner?" in line
