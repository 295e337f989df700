"""Makes a store ready for the constraints in its rules, also one that version 0.2.0 has left.

That version locked values and rows with leased *claims*. The claim on a removed row was also the
record of its cascade. Each step here can be repeated, so a kill, or a second gateway that does the
same, is harmless:

1. Raise the stamp. Gateways of 0.2.0 stop, since they would not see this version's transactions.
2. Wait until they have noticed, and their writes that are under way or their leases have ended.
3. Put the cascades that they have left into the queue.
4. Drop the claims.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import aclosing
from typing import Final

from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.unfinished import JOBS, cascade_record
from horizon_py.errors import Code, HorizonError
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.values import Doc
from horizon_py.schema.stored import load_rules
from horizon_py.store.base import INTERNAL, TRANSACTION_FORMAT, Metadata, Store
from horizon_py.store.transactions import Change

log = logging.getLogger(__name__)

CLAIMS: Final = f"{INTERNAL}claims"

_NOTICE_SECONDS = 1.2
"""How long a gateway of 0.2.0 may go on taking claims after the stamp has risen."""
_LONGEST_LEASE_SECONDS = 12
_LOOK_SECONDS = 0.2


def is_prepared(metadata: Metadata, links: Links) -> bool:
    if not metadata.rules.need_transactions:
        return True
    has_queue = JOBS in metadata.internal or not links.have_cascades
    return has_queue and metadata.format >= TRANSACTION_FORMAT and CLAIMS not in metadata.internal


def links_of(metadata: Metadata) -> Links:
    return Links(load_rules(metadata.rules)[0].constraints)


async def finish_upgrade(store: Store) -> bool:
    """For a command, which may have grants that the gateways lack. False if nothing was to do."""
    metadata = await store.metadata()
    if is_prepared(metadata, links := links_of(metadata)):
        return False
    await prepare_store(store, links)
    return True


async def prepare_store(store: Store, links: Links) -> None:
    await store.start_transactions()
    if links.have_cascades:
        await store.create_collection(JOBS)
    if CLAIMS in (await store.metadata()).internal:
        try:
            await _take_over_claims(store, links)
        except HorizonError as error:
            if error.code is not Code.NO_COLLECTION:  # Another gateway has been quicker.
                raise
        await store.drop_collection(CLAIMS)


async def _take_over_claims(store: Store, links: Links) -> None:
    log.warning("Upgrading the store. Gateways of version 0.2.0 stop serving it now.")
    await asyncio.sleep(_NOTICE_SECONDS)
    deadline = time.monotonic() + _LONGEST_LEASE_SECONDS
    while any(map(_is_held, claims := await _claims(store))) and time.monotonic() < deadline:
        await asyncio.sleep(_LOOK_SECONDS)
    if links.have_cascades and (records := cascades_in(claims)):
        await store.commit(JOBS, [Change(None, record) for record in records])


def cascades_in(claims: Iterable[Doc]) -> list[Doc]:
    """As records for the queue, whose worker finds out which rows have really been removed."""
    removals = (claim for claim in claims if "collection" in claim)
    return [cascade_record(claim["collection"], claim["row"]) | {"due": 0} for claim in removals]


async def _claims(store: Store) -> list[Doc]:
    async with aclosing(store.scan(CLAIMS, Scan(PRIMARY))) as pages:
        return [claim async for page in pages for claim in page]


def _is_held(claim: Doc) -> bool:
    return isinstance(until := claim.get("until"), int | float) and until > time.time()
