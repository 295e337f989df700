"""What each of the console's routes answers, once the request is known to be an admin's."""

import asyncio
from typing import Annotated, Any, TypeVar

import msgspec
from aiohttp import web

from horizon_py.auth.admin import Admin
from horizon_py.config.settings import Settings
from horizon_py.errors import Code, HorizonError
from horizon_py.functions.project import Project
from horizon_py.gateway.console import files
from horizon_py.gateway.console.history import KEPT, SECONDS, History
from horizon_py.gateway.console.request_text import box_options
from horizon_py.gateway.console.schema import rules_report, schema_report
from horizon_py.gateway.console.traffic import RefusalReports, connections_report
from horizon_py.gateway.session import Shared
from horizon_py.gateway.sockets import Sockets
from horizon_py.query.documents import check_id, clean
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc, Json
from horizon_py.rules.model.principal import Principal
from horizon_py.ruletools.explain.explain import explain, find_principal
from horizon_py.store.base import USERS, Metadata

_NAMING_FIELDS = ("name", "title", "label", "username", "email", "subject", "slug", "text")
_LONGEST_LABEL = 80

_Body = TypeVar("_Body")


class _Document(msgspec.Struct):
    collection: str
    id: Any


class _Labels(msgspec.Struct):
    collection: str
    ids: Annotated[list[Any], msgspec.Meta(max_length=500)]


class _Query(msgspec.Struct):
    collection: str
    text: str
    user: Any = None
    """What `userId()` stands for."""


class _Explain(msgspec.Struct):
    users: list[Any]
    """What the typed id may mean, such as "5" and 5. Empty for a visitor."""
    request: str
    provider: Any = None
    claims: dict[str, Any] | None = None


class _Search(msgspec.Struct):
    search: str = ""
    after: Any = None
    limit: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 50


class _NewUser(msgspec.Struct):
    name: str
    password: str
    groups: list[str] = []


class _User(msgspec.Struct):
    id: Any


class _Groups(_User):
    add: list[str] = []
    remove: list[str] = []


class _Password(_User):
    password: str
    name: str | None = None


class Answers:
    """Each public method but `close` is a route. Its failures are worded for people."""

    def __init__(
        self, settings: Settings, shared: Shared, sockets: Sockets, history: History
    ) -> None:
        self._settings = settings
        self._shared = shared
        self._engine = engine = shared.engine
        self._sockets = sockets
        self._history = history
        self._admin = Admin(engine)
        self._refusals = RefusalReports(engine.refusals)
        self._checked: tuple[Metadata, Project, Doc] | None = None

    async def close(self) -> None:
        await self._admin.close()

    async def schema(self, request: web.Request) -> Json:
        catalog = self._engine.catalog
        return schema_report(catalog.metadata, catalog.stored_rules) | {
            "enforced": self._settings.permissions,
            "project": self._settings.project_name,
        }

    async def rules(self, request: web.Request) -> Json:
        metadata, ruleset = self._engine.catalog.metadata, self._engine.catalog.stored_rules
        project = self._shared.functions.project
        if self._checked is None or self._checked[:2] != (metadata, project):
            report = await asyncio.to_thread(rules_report, metadata, ruleset, project)
            self._checked = metadata, project, report
        return self._checked[2]

    async def activity(self, request: web.Request) -> Json:
        return {
            "samples": list(self._history.samples),
            "span": SECONDS * KEPT,
            "began": self._history.began,
            "store": self._engine.store.description,
            "workers": self._settings.workers,
            "requests": self._shared.counts.requests.total(),
            "refusals": self._engine.refusals.count,
            "views": len(self._engine.views),
        }

    async def connections(self, request: web.Request) -> Json:
        return connections_report(self._engine, self._sockets.sessions)

    async def refusals(self, request: web.Request) -> Json:
        return {
            "recent": self._refusals.recent(),
            "count": self._engine.refusals.count,
            "enforced": self._settings.permissions,
        }

    async def document(self, request: web.Request) -> Json:
        """In its wire form, which the client does not give."""
        asked = await _read(request, _Document)
        self._engine.catalog.indexes(asked.collection)
        check_id(wanted := self._clean(asked.id))
        if doc := await self._engine.documents.get(asked.collection, wanted):
            return doc
        raise HorizonError(Code.DOCUMENT_MISSING, "The document has been removed.")

    async def labels(self, request: web.Request) -> Json:
        """For each id: what people call its document, "" if nothing, or null if it is gone."""
        asked = await _read(request, _Labels)
        self._engine.catalog.indexes(asked.collection)
        ids = self._clean(asked.ids)
        return await asyncio.gather(*(self._label(asked.collection, one) for one in ids))

    async def _label(self, collection: str, wanted: Json) -> str | None:
        doc = await self._engine.documents.get(collection, wanted) if is_id(wanted) else None
        if doc is None:
            return None
        if collection == USERS:
            doc = doc | await self._engine.callers.login_of(wanted)
        names = (doc[field] for field in _NAMING_FIELDS if type(doc.get(field)) is str)
        return next(filter(None, names), "")[:_LONGEST_LABEL]

    async def query(self, request: web.Request) -> Json:
        asked = await _read(request, _Query)
        user_id, limits = self._clean(asked.user), self._engine.limits
        return await asyncio.to_thread(box_options, asked.collection, asked.text, user_id, limits)

    async def explain(self, request: web.Request) -> Json:
        asked = await _read(request, _Explain)
        principal = Principal(None, asked.provider, self._clean(asked.claims))
        for number, user_id in enumerate(asked.users, 1):
            try:
                principal = await find_principal(
                    self._engine, user_id, asked.provider, asked.claims
                )
                break
            except HorizonError:
                if number == len(asked.users):
                    raise
        return (await explain(self._engine, principal, asked.request)).to_json()

    async def export(self, request: web.Request) -> Json:
        return await files.export_file(self._engine, request)

    async def import_file(self, request: web.Request) -> Json:
        return await files.import_file(self._engine, request)

    async def users(self, request: web.Request) -> Json:
        asked = await _read(request, _Search)
        after = self._clean(asked.after)
        return await self._admin.users(asked.search, after=after, limit=asked.limit)

    async def add_user(self, request: web.Request) -> Json:
        asked = await _read(request, _NewUser)
        return {"id": await self._admin.add(asked.name, asked.password, asked.groups)}

    async def set_groups(self, request: web.Request) -> Json:
        asked = await _read(request, _Groups)
        user_id = self._clean(asked.id)
        return await self._admin.change_groups(user_id, add=asked.add, remove=asked.remove)

    async def set_password(self, request: web.Request) -> Json:
        asked = await _read(request, _Password)
        await self._admin.set_password(self._clean(asked.id), asked.password, asked.name)
        return {}

    async def log_out(self, request: web.Request) -> Json:
        await self._admin.log_out(self._clean((await _read(request, _User)).id))
        return {}

    async def remove_user(self, request: web.Request) -> Json:
        await self._admin.remove(self._clean((await _read(request, _User)).id))
        return {}

    def _clean(self, value: Json) -> Json:
        return clean(value, self._engine.limits.max_nesting)


async def _read(request: web.Request, kind: type[_Body]) -> _Body:
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (ValueError, RecursionError) as error:
        raise HorizonError(Code.BAD_REQUEST, f"Malformed request: {error}") from None
