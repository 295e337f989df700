"""Reads as a client sees them, frame by frame."""

import asyncio
import time

from tests.support.wire import SECONDS, WireError, plain


async def patiently(condition):
    """Wait for a condition, and leave it to the caller to say what is wrong if it never holds."""
    deadline = time.monotonic() + SECONDS
    while not (held := condition()) and time.monotonic() < deadline:
        await asyncio.sleep(0.002)
    return held


async def fetch(client, options):
    """The rows that were sent, with their versions, and the error that followed them, if any."""
    return await ask(client, {"type": "query", "options": {"collection": "docs", **options}})


async def ask(client, message):
    request = await client.start(message)
    rows = []
    try:
        while True:
            frame = await client.answer(request)
            rows += frame.get("data", [])
            if frame.get("state") == "complete":
                return rows, None
    except WireError as error:
        return rows, error


async def stored(gateway, collection="docs"):
    return [plain(doc) for doc in await gateway.admin.request("query", collection=collection)]


async def empty(gateway, collection):
    if ids := [{"id": doc["id"]} for doc in await stored(gateway, collection)]:
        await gateway.admin.put(collection, *ids, verb="remove")


async def fill(gateway, collection, docs):
    """Makes these the collection's only documents."""
    await empty(gateway, collection)
    await gateway.admin.put(collection, *docs)


async def disconnect(gateway):
    """Close every client but the admin."""
    while gateway.clients[-1] is not gateway.admin:
        await gateway.clients.pop().close()
