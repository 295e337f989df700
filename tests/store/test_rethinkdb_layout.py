"""The RethinkDB store beside other programs, other gateways and killed ones."""

import asyncio

import pytest

from horizon_py.errors import Code, SetupError
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.store.base import ADMIN_GROUP, LOGINS, USERS, Change, StoredRules
from horizon_py.store.rethinkdb import creation, feeds, layout, rules
from tests.store.calls import BY_N, Listener, insert, rows, until
from tests.support.rethinkdb import r

TABLES = ["hz_collections", "hz_groups", LOGINS, USERS]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(creation, "_DRAFT_SECONDS", 0.2)
    for module in (layout, rules):
        monkeypatch.setattr(module, "PATIENCE_SECONDS", 0.2)


async def test_an_uninitialised_database_is_refused(open_rethinkdb, admin, database):
    with pytest.raises(SetupError, match=r"hz schema apply.*--schema-file.*--connect"):
        await open_rethinkdb(create=False)
    assert database not in r.db_list().run(admin)


async def test_a_horizon_1_database_is_refused(open_rethinkdb, admin, database):
    r.db_create(f"{database}_internal").run(admin)
    with pytest.raises(SetupError, match=r"Horizon 1\.x.*hz migrate"):
        await open_rethinkdb()


async def test_newer_formats_are_refused(open_rethinkdb, admin, database):
    store = await open_rethinkdb()
    registry = r.db(database).table("hz_collections")
    registry.get("hz_metadata").update({"version": [3, 0, 0]}).run(admin)
    with pytest.raises(SetupError, match="Horizon metadata"):
        await open_rethinkdb()
    registry.get("hz_py").update({"format": 4}).run(admin)
    for call in (open_rethinkdb(), store.metadata()):
        with pytest.raises(SetupError, match="format 4, which is newer"):
            await call


async def test_a_horizon_2_database_keeps_its_rules(open_rethinkdb, admin, database):
    db = r.db(database)
    r.db_create(database).run(admin)
    r.expr([*TABLES, "notes", "unregistered"]).for_each(db.table_create).run(admin)
    db.table("hz_collections").insert(
        [{"id": "hz_metadata", "version": [2, 0, 0]}, {"id": USERS}, {"id": "notes"}]
    ).run(admin)
    group = {"id": "default", "rules": {"all": {"template": "collection('notes')"}}}
    db.table("hz_groups").insert(group).run(admin)
    for name in ('hz_[["n"]]', 'hz_[["id"]]', "theirs", 'hz_multi_0_[["n"]]', "hz_[", "hz_[]"):
        db.table("notes").index_create(name, lambda row: [row["n"]]).run(admin)
    db.table("notes").index_create('hz_[["tags"]]', r.row["tags"], multi=True).run(admin)
    db.table("notes").index_wait().run(admin)
    for create in (False, True, False):
        store = await open_rethinkdb(create=create)
        metadata = await store.metadata()
        assert metadata.collections == {USERS: frozenset(), "notes": {BY_N}}
        assert metadata.rules == ([group], None)
    db.table("hz_groups").get("default").delete().run(admin)
    await store.metadata_may_have_changed()
    assert (await store.metadata()).rules == ([], None)


async def test_racing_gateways_make_one_of_everything(open_rethinkdb, admin, database):
    racers = await asyncio.gather(*(open_rethinkdb() for _ in range(3)))
    await asyncio.gather(*(store.create_collection("notes") for store in racers))
    await asyncio.gather(*(store.create_index("notes", BY_N) for store in racers))
    assert [name for name in r.db_list().run(admin) if database in name] == [database]
    assert r.db(database).table_list().run(admin) == sorted([*TABLES, "notes"])
    assert r.db(database).table("notes").index_list().run(admin) == ['hz_[["n"]]']
    assert (await racers[0].metadata()).rules == ([ADMIN_GROUP], {})
    await asyncio.gather(*(store.drop_collection("notes") for store in racers))
    assert r.db(database).table_list().run(admin) == TABLES


async def test_a_kill_while_making_a_collection_heals(open_rethinkdb, admin, database, impatient):
    store = await open_rethinkdb()
    r.db(database).table("hz_collections").insert({"id": "notes"}).run(admin)
    r.db(database).table_create("hz_draft_00000000_notes").run(admin)
    assert "notes" not in (await store.metadata()).collections
    await store.create_collection("notes")
    await insert(store, "notes", [{"id": 1}])
    assert r.db(database).table_list().run(admin) == sorted([*TABLES, "notes"])


async def test_a_kill_in_a_swap_leaves_the_new_rules(open_rethinkdb, admin, database, impatient):
    store, doomed = await open_rethinkdb(), await open_rethinkdb()
    new = StoredRules([{"id": f"g{n:03}"} for n in range(300)], {"new": True})
    stamps = r.db(database).table("hz_collections").changes().run(admin)
    swap = asyncio.create_task(doomed.put_rules(new))
    # Blocking between turns of the loop keeps the swap from getting past its first step.
    while True:
        await asyncio.sleep(0)
        try:
            stamps.next(wait=0.02)
            break
        except r.ReqlTimeoutError:
            continue
    swap.cancel()
    await asyncio.wait([swap])
    metadata = await store.metadata()
    assert (metadata.rules, metadata.unfinished) == (new, True)
    await store.put_rules(metadata.rules)
    metadata = await store.metadata()
    assert (metadata.rules, metadata.unfinished) == (new, False)
    assert list(r.db(database).table("hz_groups").order_by("id").run(admin)) == new.groups


async def test_a_restricted_user_works_or_is_told_the_grant(open_rethinkdb, admin, database):
    r.db("rethinkdb").table("users").insert({"id": database, "password": "sesame"}).run(admin)
    login = {"user": database, "password": "sesame"}
    with pytest.raises(SetupError, match="refused the user") as refusal:
        await open_rethinkdb(user=database, password="wrong-guess")
    assert "wrong-guess" not in str(refusal.value)
    with pytest.raises(SetupError, match=r"grant\(.*dbCreate"):
        await open_rethinkdb(**login)
    r.db_create(database).run(admin)
    r.db(database).grant(database, {"read": True, "write": True, "config": True}).run(admin)
    racers = await asyncio.gather(open_rethinkdb(**login), open_rethinkdb(**login))
    await asyncio.gather(*(store.create_collection("notes") for store in racers))
    await racers[0].create_index("notes", BY_N)
    assert r.db(database).table_list().run(admin) == sorted([*TABLES, "notes"])

    r.db(database).grant(database, {"config": False}).run(admin)
    store = await open_rethinkdb(**login)
    await store.put_rules(StoredRules([], {}))
    await store.create_collection("notes")
    await insert(store, "notes", [{"id": 1, "n": 1}])
    assert (await store.metadata()).collections["notes"] == {BY_N}
    with pytest.raises(SetupError, match="config: true"):
        await store.create_collection("more")
    assert "sesame" not in store.description


async def test_outside_writes_reach_a_feed_until_it_overflows(
    open_rethinkdb, admin, database, monkeypatch
):
    store = await open_rethinkdb()
    monkeypatch.setattr(feeds, "QUEUE_SIZE", 10)
    listener = await Listener().follow(store, USERS)
    users = r.db(database).table(USERS)
    users.insert({"id": "outside"}).run(admin)
    await until(lambda: listener.changes)
    assert listener.changes == [Change(None, {"id": "outside"})]
    # This blocks the loop, so nothing is read meanwhile.
    users.insert(r.range(1000).map(lambda n: {"id": n})).run(admin)
    await until(lambda: listener.losses)
    assert [loss.code for loss in listener.losses] == [Code.UNAVAILABLE]


async def test_no_cursor_is_left_on_the_server(open_rethinkdb, admin, database):
    store = await open_rethinkdb()
    await insert(store, USERS, [{"id": n} for n in range(1000)])
    jobs = r.db("rethinkdb").table("jobs").filter({"type": "query"})
    ours = jobs["info"]["query"].filter(lambda text: text.match(f"(?s){database}.*user[s]"))
    listener = await Listener().follow(store, USERS)
    pages = store.scan(USERS, Scan(PRIMARY, page=1))
    await anext(pages)
    assert ours.count().run(admin) == 2
    await pages.aclose()
    listener.feed.close()
    for call in (Listener().follow(store, USERS), rows(store, USERS, Scan(PRIMARY, page=1))):
        task = asyncio.create_task(call)
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
    await store.metadata()
    await until(lambda: ours.count().run(admin) == 0)


async def test_a_table_or_index_that_only_looks_like_ours_is_refused(
    open_rethinkdb, admin, database
):
    store = await open_rethinkdb()
    db = r.db(database)
    db.table_create("products", primary_key="sku").run(admin)
    for registered in (False, True):
        with pytest.raises(SetupError, match=r"products cannot be a collection.*key is `sku`"):
            await store.create_collection("products")
        assert bool(db.table("hz_collections").get("products").run(admin)) == registered
        db.table("hz_collections").insert({"id": "products"}).run(admin)
        assert "products" not in (await store.metadata()).collections
    db.table(USERS).index_create('hz_[["n"]]', r.row["n"], multi=True).run(admin)
    with pytest.raises(SetupError, match="an index of another kind"):
        await store.create_index(USERS, BY_N)


async def test_a_kill_in_a_rename_leaves_one_name_and_feeds_stay_behind(
    open_rethinkdb, admin, database
):
    store = await open_rethinkdb()
    await store.create_collection("old")
    await insert(store, "old", [{"id": 1}])
    listener = await Listener().follow(store, "old")
    db = r.db(database)
    db.table("hz_collections").insert({"id": "new"}).run(admin)
    assert set((await store.metadata()).collections) == {USERS, "old"}
    db.table("old").config().update({"name": "new"}).run(admin)
    assert set((await store.metadata()).collections) == {USERS, "new"}
    assert [loss.code for loss in listener.losses] == [Code.NO_COLLECTION]
    await store.rename_collection("old", "new")
    assert db.table("hz_collections").get("old").run(admin) is None
    assert await rows(store, "new", Scan(PRIMARY)) == [{"id": 1}]
