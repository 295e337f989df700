"""The console's import and export, by their routes."""

import json

import aiohttp

from horizon_py.transfer.options import FORMATS
from tests.support.server import token_for
from tests.transfer.files import day, stored


async def call(gateway, route, data=None, **query):
    url, method = f"{gateway.url}/horizon/console/api/{route}", "GET" if data is None else "POST"
    headers = {"Authorization": f"Bearer {token_for('admin')}"}
    async with aiohttp.request(method, url, params=query, data=data, headers=headers) as reply:
        assert reply.status == 200
        return await reply.read()


async def upload(gateway, data, name="file", **options):
    """The last line of the answer to an import into `t`."""
    about = {"collection": "t", "name": name, "write": True, "replace": True, "options": options}
    answer = await call(gateway, "import_file", data, upload=json.dumps(about))
    return json.loads(answer.splitlines()[-1])


async def test_files_are_read_as_the_command_reads_them(serve, store):
    gateway = await serve("[collections.t]", console=True)

    async def every_export_imports_again(count):
        for format in FORMATS:
            data = await call(gateway, "export", collection="t", format=format)
            done = (await upload(gateway, data, f"t.{format}"))["done"]
            assert (done["added"], done["replaced"], done["unchanged"]) == (0, 0, count)

    await every_export_imports_again(0)
    await upload(gateway, b"id,zip,kg\n7,01234,1.234\nA8,99999,\n")
    done = (await upload(gateway, b"id,zip,kg\n7,54321,1.234\n"))["done"]
    assert "as in the stored rows" in done["notes"][0]
    await upload(gateway, b'{"-Na1": {"zip": null}}')
    await upload(gateway, b'{"_id": {"$oid": "5f"}, "at": {"$date": 1000}}', id="_id")
    assert "--decimal" in (await upload(gateway, b'id,a,b\n1,1.250,"1,2"\n'))["error"]
    assert await stored(store, "t") == [
        {"id": "-Na1", "zip": None},
        {"id": "5f", "at": day(1)},
        {"id": "7", "zip": "54321", "kg": 1.234},
        {"id": "A8", "zip": "99999"},
    ]
    await every_export_imports_again(4)
