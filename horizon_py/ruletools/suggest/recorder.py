"""In dev mode, keeps the shapes of the app's requests for `hz schema suggest`."""

import asyncio
import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from horizon_py.engine.engine import Engine
from horizon_py.errors import HorizonError, SetupError
from horizon_py.query.documents import check_id, clean
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.requests import Invocation, Read, Write
from horizon_py.query.values import Doc
from horizon_py.rules.model.principal import ADMIN, Principal
from horizon_py.ruletools.suggest.shape_file import Shapes, add_to_file, shapes_path
from horizon_py.ruletools.suggest.shaper import Shaper
from horizon_py.ruletools.suggest.shapes import WriteShape
from horizon_py.store.base import USERS

log = logging.getLogger(__name__)

_SAVE_SECONDS = 0.25
_MOST_USER_IDS = 10_000
_MOST_LOOKUPS = 200
_MOST_SAMPLED = 10_000


class Recorder:
    """Only what is not saved yet is held here, so deleting the file starts afresh at any time."""

    def __init__(self, engine: Engine, project: Path) -> None:
        self._engine = engine
        self._path = shapes_path(project)
        self._unsaved = Shapes()
        self._collections: list[str] = []
        self._user_ids: set[str] = set()
        self._lookups: set[asyncio.Future[Doc | None]] = set()
        self._documents = Shaper(Principal(None), self._user_ids)
        self._sampled: set[str] = set()
        self._stopping = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._failing = False

    def start(self) -> None:
        self._engine.observers.append(self._observe)
        self._engine.documents.committer.observers.append(self._committed)
        self._task = asyncio.create_task(self._keep_saving())

    async def stop(self) -> None:
        """Save what is left. Call it before the engine stops."""
        task, self._task = self._task, None
        if task is not None:
            self._engine.observers.remove(self._observe)
            self._engine.documents.committer.observers.remove(self._committed)
            self._stopping.set()
            await task

    def _observe(self, principal: Principal, request: Read | Write | Invocation) -> None:
        # "admin" is a likelier name for a field than for a key of a map.
        named = type(principal.id) is str and principal.id != ADMIN
        if named and len(self._user_ids) < _MOST_USER_IDS:
            self._user_ids.add(principal.id)
        shaper = Shaper(principal, self._user_ids)
        if isinstance(request, Read):
            self._unsaved.add(*shaper.reads(request, self._engine.limits))
            return
        if isinstance(request, Invocation):
            if request.name.isidentifier():
                self._unsaved.add(shaper.call(request))
            return
        for doc in request.data:
            shape = shaper.write(request.collection, request.verb, doc)
            self._unsaved.add(shape)
            if shape.who == "user" and shape.verb != "insert" and "id" in doc:
                self._look_up(shaper, shape, doc)

    def _committed(self, collection: str, doc: Doc) -> None:
        """As it is stored, since operators, hooks and functions all have a hand in that."""
        if collection != USERS and collection in self._engine.catalog.metadata.collections:
            self._unsaved.add(self._documents.document(collection, doc))

    async def _sample(self, collection: str) -> None:
        """A shape must also fit the documents that were there before."""
        with suppress(HorizonError):  # If the store is down, the next write brings another try.
            async for page in self._engine.store.scan(
                collection, Scan(PRIMARY, limit=_MOST_SAMPLED)
            ):
                for doc in page:
                    self._committed(collection, doc)
            self._sampled.add(collection)

    def _look_up(self, shaper: Shaper, shape: WriteShape, doc: Doc) -> None:
        """Find out whose document this overwrites. The read is queued ahead of the write's own."""
        engine = self._engine
        known = shape.collection in engine.catalog.metadata.collections
        if not known or len(self._lookups) >= _MOST_LOOKUPS:
            return
        try:
            id = clean(doc["id"], engine.limits.max_nesting)
            check_id(id)
        except HorizonError:
            return  # The write reports this to the client.
        lookup = engine.documents.get(shape.collection, id)
        self._lookups.add(lookup)
        lookup.add_done_callback(partial(self._looked_up, shaper, shape))

    def _looked_up(
        self, shaper: Shaper, shape: WriteShape, lookup: asyncio.Future[Doc | None]
    ) -> None:
        self._lookups.remove(lookup)
        # If the store failed, it failed the write as well, and the client has been told.
        if not lookup.cancelled() and not lookup.exception() and (stored := lookup.result()):
            self._unsaved.add(msgspec.structs.replace(shape, stored_own=shaper.own_fields(stored)))

    async def _keep_saving(self) -> None:
        last = False
        while not last:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), _SAVE_SECONDS)
            last = self._stopping.is_set()
            await self._save()

    async def _save(self) -> None:
        for name in {shape.collection for shape in self._unsaved.documents} - self._sampled:
            await self._sample(name)
        collections = sorted(self._engine.catalog.metadata.collections)
        if not self._unsaved and collections == self._collections:
            return
        shapes, self._unsaved = self._unsaved, Shapes()
        self._collections = shapes.collections = collections
        try:
            await asyncio.to_thread(add_to_file, self._path, shapes)
        except SetupError as error:
            if not self._failing:
                log.warning("Requests are not being saved for `hz schema suggest`: %s", error)
            self._failing = True
            self._unsaved.update(shapes)
        else:
            self._failing = False
