"""The record of a cascade that was too large for one transaction.

The queue of durable work has a row for each removed document that others may still refer to:

    {"id": ["cascade", TAG], "collection": "projects", "row": "p1", "due": 1767225600.0}

TAG stands for the collection and the id, which may be too long to be part of another id. The row is
committed with the removal, and goes with the last of those references. Its author starts on it at
once. `due` is when other gateways do, since the author may be dead by then.
"""

import time
from hashlib import blake2b
from typing import Final

from horizon_py.query.indexes import PRIMARY, Bound, Scan
from horizon_py.query.keys import id_key, token_of
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import INTERNAL
from horizon_py.store.transactions import Place

JOBS: Final = f"{INTERNAL}jobs"

_KIND = "cascade"
_HEAD_START_SECONDS = 2

ALL_CASCADES: Final = Scan(PRIMARY, low=Bound([_KIND], True), high=Bound([_KIND, "g"], False))


def cascade_id(collection: str, id: Json) -> list[Json]:
    return [_KIND, blake2b(token_of([collection, id]), digest_size=16).hexdigest()]


def cascade_place(collection: str, id: Json) -> Place:
    return JOBS, id_key(cascade_id(collection, id))


def cascade_record(collection: str, id: Json) -> Doc:
    due = round(time.time() + _HEAD_START_SECONDS, 3)
    return {"id": cascade_id(collection, id), "collection": collection, "row": id, "due": due}
