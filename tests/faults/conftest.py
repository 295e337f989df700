import secrets

import pytest

from tests.faults.scale import SOAK, scaled
from tests.faults.site import OPEN_SCHEMA, Site
from tests.support.rethinkdb import RethinkServer, r
from tests.support.wire import eventually


def pytest_itemcollected(item):
    if SOAK:
        item.add_marker(pytest.mark.timeout(1800))


def rethinkdb_site(folder, *servers, name="app"):
    hosts = [flag for server in servers for flag in ("--connect", f"127.0.0.1:{server.port}")]
    return Site(folder, "--project-name", name, *hosts)


@pytest.fixture
async def embedded(tmp_path):
    """A project on the embedded store, for what does not depend on the store."""
    site = Site(tmp_path / "embedded")
    yield site
    await site.close()


@pytest.fixture
async def clustered(rethinkdb, tmp_path):
    """A project on the RethinkDB that the whole run shares."""
    name = f"test_{secrets.token_hex(4)}"
    site = rethinkdb_site(tmp_path / "clustered", rethinkdb, name=name)
    yield site
    await site.close()
    with rethinkdb.connect() as connection:
        if name in r.db_list().run(connection):
            r.db_drop(name).run(connection)


@pytest.fixture(params=["sqlite", "rethinkdb"])
def site(request):
    """A project on each kind of store in turn."""
    site = request.getfixturevalue("embedded" if request.param == "sqlite" else "clustered")
    site.kind = request.param
    return site


@pytest.fixture(params=scaled(["plain"], ["plain", "transactions"]))
def open_schema(request):
    """The long run tries RethinkDB's outages both without its journal and with it."""
    return "transactions = true\n" * (request.param == "transactions") + OPEN_SCHEMA


@pytest.fixture
def own_rethinkdb(tmp_path):
    """A server that the test may kill or freeze."""
    server = RethinkServer(tmp_path / "rethinkdb").start()
    yield server
    server.kill()


@pytest.fixture
async def cluster(own_rethinkdb, tmp_path):
    """Three nodes that know each other."""
    join = ("--join", f"127.0.0.1:{own_rethinkdb.cluster_port}")
    others = [RethinkServer(tmp_path / f"node{n}", join) for n in (1, 2)]
    try:
        for node in others:
            node.start()
        with own_rethinkdb.connect() as connection:
            servers = r.db("rethinkdb").table("server_status").count()
            await eventually(lambda: servers.run(connection) == 3, 60)
        yield [own_rethinkdb, *others]
    finally:
        for node in others:
            if node.process:
                node.kill()
