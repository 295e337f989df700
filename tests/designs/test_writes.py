"""The keys of a write rule, and the update operators under them."""

import pytest

from tests.designs.building import rule, token_with

WRITE = "collection('docs').anyWrite()"
READ = "collection('docs').anyRead()"
STORED = {"id": 1, "n": 1, "tags": ["a", "b"], "meta": {"x": 1, "y": 2}}
PUSH, PULL = {"$hz_push$": ["c"]}, {"$hz_pull$": ["a"]}
UNSET = {"$hz_unset$": True}
WRITES = {
    "insert": ("insert", {"id": 2, "n": 1}),
    "store new": ("store", {"id": 2, "n": 1}),
    "upsert new": ("upsert", {"id": 2, "tags": PUSH}),
    "change n": ("update", {"id": 1, "n": 2}),
    "store n": ("store", STORED | {"n": 2}),
    "drop n": ("replace", {"id": 1, "tags": STORED["tags"], "meta": STORED["meta"]}),
    "change x": ("upsert", {"id": 1, "meta": {"x": 5}}),
    "drop meta": ("update", {"id": 1, "meta": None}),
    "name y": ("update", {"id": 1, "n": 2, "meta": {"y": 2}}),
    "push": ("update", {"id": 1, "tags": PUSH}),
    "store more": ("store", STORED | {"tags": ["a", "b", "c"]}),
    "push and n": ("update", {"id": 1, "tags": PUSH, "n": 2}),
    "pull": ("update", {"id": 1, "tags": PULL}),
    "swap": ("update", {"id": 1, "tags": ["b", "c"]}),
    "remove": ("remove", {"id": 1}),
    "unset n": ("update", {"id": 1, "n": UNSET}),
    "unset y": ("upsert", {"id": 1, "meta": {"y": UNSET}}),
    "unset tags": ("update", {"id": 1, "tags": UNSET}),
}
EVERY = set(WRITES)
CREATES = {"insert", "store new", "upsert new"}
N_IS_TWO = {name for name, (_, doc) in WRITES.items() if doc.get("n") == 2}


async def check_each(serve, scenarios, common=""):
    """Each scenario is the keys of its rules, and the names of the writes that they allow."""
    rules = [
        rule(f"r{n}", WRITE, f"g{place}", **keys)
        for place, (*each, _) in enumerate(scenarios)
        for n, keys in enumerate(each)
    ]
    gateway = await serve("[collections.docs]\n" + rule("read", READ) + common + "".join(rules))
    await gateway.admin.put("docs", STORED)
    for place, (*keys, expected) in enumerate(scenarios):
        client = await gateway.user(f"u{place}", [f"g{place}"])
        allowed = set()
        for name, (verb, doc) in WRITES.items():
            if await client.allowed(verb, "docs", doc):
                allowed.add(name)
                undo = ("remove", {"id": 2}) if name in CREATES else ("store", STORED)
                await gateway.admin.put("docs", undo[1], verb=undo[0])
            assert await gateway.admin.fetch("docs") == [STORED], (keys, name)
        assert allowed == expected, keys
    return gateway


async def test_effects_and_fields(serve):
    only_n = {"insert", "store new", "change n", "unset n"}
    only_tags = {"upsert new", "push", "pull", "swap", "unset tags"}
    await check_each(
        serve,
        [
            ({"on": ["create"]}, CREATES),
            ({"on": ["update"]}, EVERY - CREATES - {"remove"}),
            ({"on": ["delete"]}, {"remove"}),
            ({"on": ["push"]}, {"push", "store more"}),
            ({"on": ["pull"]}, {"pull"}),
            ({"fields": ["n", "meta.x"]}, only_n | {"change x"}),
            ({"hide": ["n", "meta.y"]}, only_tags | {"change x"}),
            ({"fields": ["n"]}, {"fields": ["tags"]}, only_n | only_tags),
            ({"where": "{n: 1}"}, EVERY - {"upsert new", "drop n", "unset n", *N_IS_TWO}),
            ({"where": "{n: 2}", "check": "true"}, CREATES),
            ({"check": "{n: 2}"}, N_IS_TWO | {"remove"}),
            ({"check": "{n: old('n')}"}, EVERY - CREATES - N_IS_TWO - {"drop n", "unset n"}),
            ({"check": "{n: gt(old('n'))}", "on": ["update"]}, N_IS_TWO),
        ],
    )


async def test_array_effects_on_fields_without_an_array(serve):
    rules = [rule("r", WRITE, effect, on=[effect]) for effect in ("push", "pull")]
    gateway = await serve("[collections.docs]\n" + "".join(rules))
    await gateway.admin.put("docs", {"id": 1, "tags": None})
    pusher, puller = [await gateway.user(name, [name]) for name in ("push", "pull")]
    assert not await puller.allowed("update", "docs", {"id": 1, "verified": []})
    assert await puller.allowed("update", "docs", {"id": 1, "verified": PULL})
    assert await pusher.allowed("update", "docs", {"id": 1, "tags": PUSH})
    assert await gateway.admin.fetch("docs") == [{"id": 1, "tags": ["c"]}]


BALLOT = {"id": 1, "owner": "bob", "code": "x7", "voters": ["ann"], "pin": 4711}
GUESSES = [
    ("update", {"voters": {"$hz_pull$": ["ann"]}}),
    ("update", {"voters": {"$hz_pull$": ["zed"]}}),
    ("update", {"voters": ["ann"]}),
    ("upsert", {"voters": ["ann", "zed"]}),
    ("update", {"voters": ["zed"]}),
    ("replace", BALLOT),
]
ONLY_PUSH = rule("w", WRITE, on=["push"])
NO_PULL = rule("w", WRITE) + rule("d", WRITE, deny=True, on=["pull"], fields=["voters"])
UNREADABLE = {
    "no rule": "",
    "hide": rule("r", READ, hide=["voters"]),
    "fields": rule("r", READ, fields=["owner"]),
    "where": rule("r", READ, where="{owner: userId()}"),
    "validator": rule("r", READ, validator="(c, doc) => doc.owner === c.id"),
    "deny": rule("r", READ) + rule("no", READ, deny=True, fields=["voters"]),
    "count": rule("r", READ, aggregate=["count"], limit=0),
    "pinned": rule("r", "collection('docs').findAll({owner: userId()})"),
    "link": rule("r", "collection('docs').find({code: string()})"),
    "check": rule("r", READ) + '[permission.js]\nmine = "(user, doc) => doc.owner === user.id"\n',
}
READABLE = {
    "all": rule("r", READ),
    "other field hidden": rule("r", READ, hide=["at"]),
    "by id": rule("r", "collection('docs').find({id: any()})"),
    "pinned": rule("r", "collection('docs').findAll({owner: any('bob', userId())}).order('pin')"),
    "related": rule("r", READ, where="exists('users', {id: userId()})"),
}


async def allowed_guesses(gateway, client):
    verdicts = []
    for verb, doc in GUESSES:
        await gateway.admin.put("docs", BALLOT)
        verdicts.append(await client.allowed(verb, "docs", {"id": 1} | doc))
    return verdicts


@pytest.mark.parametrize("writes", [ONLY_PUSH, NO_PULL], ids=["only push", "no pull"])
async def test_an_array_that_cannot_be_read_cannot_be_guessed_by_writes(serve, writes):
    gateway = await serve("[collections.docs]")
    eve = await gateway.user("eve")
    for name, reads in UNREADABLE.items():
        await gateway.apply("[collections.docs]\n" + writes + reads)
        assert not any(await allowed_guesses(gateway, eve)), name
        assert await eve.allowed("update", "docs", {"id": 1, "voters": PUSH}) == (name != "check")
    for name, reads in READABLE.items():
        await gateway.apply("[collections.docs]\n" + writes + reads)
        assert await allowed_guesses(gateway, eve) == [False, True, True, True, False, True], name


async def test_a_push_rule_lets_nobody_guess_a_field_that_is_no_array(serve):
    gateway = await serve("[collections.docs]\n" + ONLY_PUSH + rule("r", READ, hide=["pin", "no"]))
    await gateway.admin.put("docs", BALLOT)
    eve = await gateway.user("eve")
    for guess in ({"pin": 4711}, {"pin": 1}, {"pin": {"$hz_add$": 0}}, {"no": UNSET}):
        assert not await eve.allowed("update", "docs", {"id": 1, "voters": PUSH} | guess), guess
    assert await eve.allowed("update", "docs", {"id": 1, "voters": PUSH, "owner": "bob"})


async def test_an_item_that_is_shown_in_part_cannot_be_pulled_by_a_guess(serve):
    reads = rule("r", READ, hide=["items.cost"]) + rule("r", READ, "staff")
    gateway = await serve("[collections.docs]\n" + rule("w", WRITE) + reads)
    await gateway.admin.put("docs", {"id": 1, "items": [{"name": "tea", "cost": 3}, "note"]})
    eve, staff = await gateway.user("eve"), await gateway.user("sam", ["staff"])

    def pull(client, item):
        return client.allowed("update", "docs", {"id": 1, "items": {"$hz_pull$": [item]}})

    assert not await pull(eve, {"name": "tea", "cost": 2})
    assert not await pull(eve, {"name": "tea", "cost": 3})
    assert await pull(eve, "note")
    assert await pull(staff, {"name": "tea", "cost": 3})
    assert await gateway.admin.fetch("docs") == [{"id": 1, "items": []}]


async def test_refused_writes_cannot_measure_a_hidden_value_by_overflowing_it(serve):
    small = "(c, old, doc) => doc.n <= old.n + 1 && doc.tags.length < 10"
    gateway = await serve(
        "[collections.docs]\n" + rule("r", READ, fields=["id"]) + rule("w", WRITE, validator=small)
    )
    stored = {"id": 1, "n": 41, "tags": ["a"], "far": 1e308, "text": "t"}
    await gateway.admin.put("docs", stored)
    eve = await gateway.user("eve")

    async def error(**fields):
        (result,) = await eve.write("update", "docs", {"id": 1} | fields)
        return result["error"]

    def add(amount):
        return {"$hz_add$": amount}

    fits, overflows = add(2**53 - 42), add(2**53 - 40)
    refusal = "Operation not permitted."
    assert await error(n=fits) == await error(n=overflows) == refusal
    assert await error(n=fits, text=add(1)) == await error(n=overflows, text=add(1))
    assert await error(n=add(2), far=add(1e308)) == refusal
    assert await error(tags={"$hz_push$": [0] * 100_000}) == refusal
    assert "too large for a number" in await error(n=add(1), far=add(1e308))
    assert await gateway.admin.fetch("docs") == [stored]


async def test_deny_rules(serve):
    deny = {"deny": True}
    with_meta = {"store n", "drop n", "change x", "drop meta", "name y", "store more", "remove"}
    gateway = await check_each(
        serve,
        [
            (deny, set()),
            (deny | {"where": "{n: 2}"}, EVERY - N_IS_TWO),
            (deny | {"where": "{n: 1}"}, {"upsert new"}),
            (deny | {"where": "{team: user('lacking')}"}, set()),
            (deny | {"fields": ["meta"]}, EVERY - with_meta - {"unset y"}),
            (deny | {"on": ["create", "delete"]}, EVERY - CREATES - {"remove"}),
            (deny | {"on": ["push"]}, EVERY - {"push", "store more", "push and n", "swap"}),
            (deny | {"on": ["pull"]}, EVERY - {"pull", "swap", "unset tags"}),
            (deny | {"check": "{n: gt(old('n'))}"}, EVERY - N_IS_TWO - CREATES),
            (deny | {"validator": "(c, old, doc) => doc?.n === 2"}, EVERY - N_IS_TWO),
            (deny | {"validator": "(c, old, doc) => doc.n === 2"}, EVERY - N_IS_TWO - {"remove"}),
            (deny | {"validator": "() => 0", "on": ["create"]}, EVERY - CREATES),
        ],
        common=rule("all", WRITE),
    )
    assert await (await gateway.user("boss", ["admin", "g0"])).allowed("remove", "docs", STORED)


async def test_presets(serve):
    presets = "{by: userId(), team: user('team'), meta: {org: claim('org')}, at: now()}"
    sees = "(user, before, after) => after.by === user.id"
    gateway = await serve(
        "[collections.docs]\n"
        + rule("r", WRITE, set=presets, check="{team: 'red'}", validator=sees)
    )
    without_claim = await gateway.user("ada", team="red")
    await gateway.user("bob", team="red")
    await gateway.user("cat", team="blue")
    ada, bob, cat = [await gateway.connect(token_with(n, org=n[0])) for n in ("ada", "bob", "cat")]
    await ada.put("docs", {"id": 1, "meta": {"x": 1}})
    await bob.put("docs", {"id": 1, "n": 1}, verb="update")
    (doc,) = await gateway.admin.fetch("docs")
    assert doc.pop("at")["$reql_type$"] == "TIME"
    assert doc == {"id": 1, "n": 1, "by": "bob", "team": "red", "meta": {"x": 1, "org": "b"}}
    for named in (
        {"by": "ada"},
        {"at": {"$hz_now$": True}},
        {"meta": {"org": "a"}},
        {"meta": 1},
        {"by": UNSET},
        {"meta": UNSET},
    ):
        assert not await ada.allowed("update", "docs", {"id": 1, **named}), named
    for client in (without_claim, cat, await gateway.connect()):
        assert not await client.allowed("insert", "docs", {})


async def test_a_preset_claim_is_stored_as_any_other_value_is(serve, caplog):
    caplog.set_level("INFO")
    gateway = await serve("[collections.docs]\n" + rule("r", WRITE, set="{org: claim('org')}"))
    await gateway.user("ada")
    watch = await gateway.admin.watch("docs")
    await (await gateway.connect(token_with("ada", org=2**60))).put("docs", {"id": 1})
    await watch.shows([{"id": 1, "org": float(2**60)}])
    assert "Lost the changefeed" not in caplog.text
    for unstorable in ({"$reql_type$": "LITERAL"}, 2**60 + 1):
        odd = await gateway.connect(token_with("ada", org=unstorable))
        assert not await odd.allowed("store", "docs", {"id": 2})


async def test_rules_judge_the_result_of_an_operator(serve):
    update = "collection('docs').update({id: any(), n: %s})"
    gateway = await serve(
        "[collections.docs]\n"
        + rule("r", update % "any()", "checked", check="{n: lte(3)}")
        + rule("r", update % "any()", "validated", validator="(u, old, doc) => doc.n === old.n + 1")
        + rule("r", update % "any(1, 5)", "pinned")
        + rule("r", update % "anyObject({})", "object")
        + rule(
            "r", "collection('docs').insert({at: any()})", "dated", check="{at: gt(new Date(0))}"
        )
    )
    await gateway.admin.put("docs", {"id": 1, "n": 0})

    async def adds(group, *amounts):
        client = await gateway.user(group, [group])
        docs = [{"id": 1, "n": {"$hz_add$": amount}} for amount in amounts]
        return [await client.allowed("update", "docs", doc) for doc in docs]

    assert await adds("checked", 2, 2, 1) == [True, False, True]
    assert await adds("validated", 2, 1) == [False, True]
    assert await adds("pinned", 1) == await adds("object", 1) == [False]
    assert await gateway.admin.fetch("docs") == [{"id": 1, "n": 4}]
    dated = await gateway.user("dated", ["dated"])
    assert await dated.allowed("insert", "docs", {"at": {"$hz_now$": True}})


async def test_messages(serve):
    add = "collection('docs').insert({n: any()})"
    gateway = await serve(
        "[collections.docs]\n"
        + rule("small", add, check="{n: lt(10)}", message="Keep it\n small.")
        + rule("even", add, validator="(c, old, doc) => doc.n % 2 === 0")
        + rule("edit", WRITE, on=["update"], fields=["n"], where="{n: 1}", message="Only ones.")
        + rule("drop", WRITE, on=["delete"], validator="() => false", message="Never.")
        + rule("unlucky", WRITE, deny=True, check="{n: 4}", message="Not four.")
        + rule("odd", WRITE, deny=True, validator="(c, o, d) => d?.n === 6", message="Not six.")
    )
    await gateway.admin.put("docs", {"id": 1, "n": 2})
    ada = await gateway.user("ada")
    for verb, doc, said in [
        ("insert", {"n": 11}, " Keep it small."),
        ("insert", {"n": 4}, " Not four."),
        ("insert", {"n": 6}, " Not six."),
        ("insert", {"n": 1, "x": 1}, ""),
        ("update", {"id": 1, "n": 1}, " Only ones."),
        ("update", {"id": 1, "x": 1}, ""),
        ("remove", {"id": 1}, " Never."),
    ]:
        (result,) = await ada.write(verb, "docs", doc)
        assert result["error"] == f"Operation not permitted.{said}", (verb, doc)
        assert result["code"] == "not_permitted"
    await ada.put("docs", {"n": 12}, {"n": 3}, verb="insert")
