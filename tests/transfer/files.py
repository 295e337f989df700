"""Short ways to read a file, and to import one."""

import io

from horizon_py.engine.write.importing import importing
from horizon_py.protocol.limits import Limits
from horizon_py.query.documents import clean
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.values import VERSION
from horizon_py.schema.file import parse_schema
from horizon_py.schema.stored import compile_rules, load_rules
from horizon_py.transfer.exporting import Export
from horizon_py.transfer.importing import checked_file
from horizon_py.transfer.opening import open_rows
from horizon_py.transfer.options import ReadOptions
from horizon_py.transfer.shapes import declared_fields
from horizon_py.transfer.source import Source
from tests.store.calls import rows


def as_file(data):
    return io.BytesIO(data.encode() if isinstance(data, str) else data)


def day(seconds, zone="+00:00"):
    return {"$reql_type$": "TIME", "epoch_time": seconds, "timezone": zone}


def shape_of(text):
    schema = parse_schema(f"[collections.t]\nshape = '''{text}'''", "schema", None)
    return compile_rules(schema.rules)[0].constraints["t"].shape


def read(data, shape=None, name="file", notes=None, **given):
    """The documents in a file. Raises `BadFile`."""
    options = ReadOptions(**given)
    source = Source(as_file(data), name, options.encoding)
    found = open_rows(source, options, declared_fields(shape and shape_of(shape)))
    list(found.survey())
    found.faults.raise_any()
    docs = [clean(doc, 64) for chunk in found.chunks() for _, doc in chunk]
    found.faults.raise_any()
    if notes is not None:
        notes += source.notes
    return docs


async def load(store, collection, data, replace=False, before_writing=None, notes=None, **given):
    metadata = await store.metadata()
    constraints = load_rules(metadata.rules)[0].constraints
    arguments = (as_file(data), "file", collection, store, metadata, constraints)
    async with checked_file(*arguments, options=ReadOptions(**given), replace=replace) as job:
        if before_writing:
            await before_writing()
        async with importing(store, Limits()) as importer:
            await job.write(importer)
    if notes is not None:
        notes += job.notes
    return job.new, job.replaced, job.unchanged


async def exported(store, collection, format):
    return b"".join([piece async for piece in Export(store, collection).pieces(format)])


async def stored(store, collection):
    docs = await rows(store, collection, Scan(PRIMARY))
    return [{name: value for name, value in doc.items() if name != VERSION} for doc in docs]
