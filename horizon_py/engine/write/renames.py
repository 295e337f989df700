"""Keeps unfinished cascades going when the collection of the removed row gets another name.

A gateway leaves a record alone while it names a collection that does not exist. So the records can
be rewritten last, when the new name and its rules are both in force, and a kill loses none.
"""

from collections.abc import Mapping
from contextlib import aclosing

from horizon_py.engine.write.constraints.unfinished import ALL_CASCADES, JOBS, cascade_record
from horizon_py.store.base import Store
from horizon_py.store.transactions import Change


async def redirect_cascades(store: Store, earlier_names: Mapping[str, str]) -> None:
    """`earlier_names` is by the present name. The records of a dropped collection are removed."""
    metadata = await store.metadata()
    if JOBS not in metadata.internal or JOBS in metadata.unreachable:
        return
    present_names = {old: new for new, old in earlier_names.items()}
    async with aclosing(store.scan(JOBS, ALL_CASCADES)) as pages:
        async for page in pages:
            stale = [record for record in page if record["collection"] not in metadata.collections]
            # A new record is not due at once, which gives gateways time to learn the new rules.
            moved = [
                cascade_record(present_names[record["collection"]], record["row"])
                for record in stale
                if record["collection"] in present_names
            ]
            if moved:
                await store.commit(JOBS, [Change(None, record) for record in moved])
            if stale:
                await store.commit(JOBS, [Change(record, None) for record in stale])
