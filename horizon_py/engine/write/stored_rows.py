"""Checks the rows that a store already holds against constraints that are about to bind them."""

import hashlib
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from horizon_py.engine.write.constraints.faults import (
    field_names,
    no_array,
    no_target,
    not_comparable,
)
from horizon_py.engine.write.constraints.links import Links
from horizon_py.engine.write.constraints.unfinished import JOBS, cascade_id
from horizon_py.errors import quote
from horizon_py.query.indexes import PRIMARY, Index, Scan
from horizon_py.query.keys import fields_key
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc, Json, lookup
from horizon_py.rules.model.conditions import is_missing
from horizon_py.rules.model.constraints import Constraints, Reference
from horizon_py.store.base import Metadata, Store

_MOST_NAMED = 5
_UNCONSTRAINED = Constraints()


async def check_stored(
    store: Store,
    new: Mapping[str, Constraints],
    old: Mapping[str, Constraints],
    *,
    prepare: bool = True,
) -> list[str]:
    """The first offenders in each collection against what `new` adds to `old`, a line for each.

    If there are none, `prepare` makes the store ready for enforcing `new`.
    """
    metadata = await store.metadata()
    lines = []
    for name in sorted(new.keys() & metadata.collections.keys()):
        found = _offenders(store, metadata, name, new[name], old.get(name, _UNCONSTRAINED))
        named = 0
        async with aclosing(found):
            async for id, fault in found:
                if (named := named + 1) > _MOST_NAMED:
                    lines.append(f"{name}: and more")
                    break
                lines.append(f"{name}: document {quote(id)}: {fault}")
    if prepare and not lines and Links(new).have_cascades and JOBS not in metadata.internal:
        await store.create_collection(JOBS)
    return lines


async def _offenders(
    store: Store, metadata: Metadata, name: str, new: Constraints, old: Constraints
) -> AsyncGenerator[tuple[Json, str], None]:
    reshaped = new.shape is not None and new.shape != old.shape
    unique = [fields for fields in new.unique if fields not in old.unique]
    known = {(reference.indexed, reference.to) for reference in old.references}
    references = [one for one in new.references if (one.indexed, one.to) not in known]
    if not (reshaped or unique or references):
        return
    async with aclosing(store.scan(name, Scan(PRIMARY))) as pages:
        async for page in pages:
            for row in page:
                if reshaped and (fault := new.shape_fault(row)):
                    yield row["id"], fault
                for fields in unique:
                    is_exempt = any(is_missing(lookup(row, path)) for path in fields)
                    if not is_exempt and fields_key(row, fields) is None:
                        yield row["id"], not_comparable(fields)
            for reference in references:
                for row in filter(reference.lacks_array, page):
                    yield row["id"], no_array(reference)
                for row, id in await _orphans(store, metadata, reference, page):
                    yield row["id"], no_target(reference, id)
    for fields in unique:
        async with aclosing(_repeats(store, metadata, name, fields)) as repeats:
            async for id, first in repeats:
                yield id, f"has the same {field_names(fields)} as {quote(first)}"


async def _orphans(
    store: Store, metadata: Metadata, reference: Reference, rows: list[Doc]
) -> list[tuple[Doc, Json]]:
    referring = [(row, id) for row in rows for id in reference.ids(row)]
    ids = [id for _, id in referring if is_id(id)]
    can_exist = ids and reference.to in metadata.collections
    targets = iter(await store.get(reference.to, ids) if can_exist else ())
    orphans = [(row, id) for row, id in referring if not (is_id(id) and next(targets, None))]
    if not (orphans and JOBS in metadata.internal):
        return orphans
    # A row that waits for an unfinished cascade is no offender.
    records = await store.get(JOBS, [cascade_id(reference.to, id) for _, id in orphans])
    return [orphan for orphan, record in zip(orphans, records, strict=True) if not record]


async def _repeats(
    store: Store, metadata: Metadata, name: str, fields: Index
) -> AsyncGenerator[tuple[Json, Json], None]:
    """Once the index is built, equal values come together, and none need be remembered."""
    is_indexed = fields in metadata.collections[name]
    firsts: dict[bytes, Json] = {}
    async with aclosing(store.scan(name, Scan(fields if is_indexed else PRIMARY))) as pages:
        async for page in pages:
            for row in page:
                if (key := fields_key(row, fields)) is None:
                    continue
                digest = hashlib.blake2b(key, digest_size=16).digest()
                if digest in firsts:
                    yield row["id"], firsts[digest]
                    continue
                if is_indexed:
                    firsts.clear()
                firsts[digest] = row["id"]
