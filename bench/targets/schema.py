"""A dataset's rules and indexes, as a schema file for horizon-py and Horizon 2.0 alike."""

from typing import Any

import tomli_w

from bench.datasets import Access, Dataset
from bench.rows import COLLECTION, EVERYONE, WINDOW

_DOCS = f"collection('{COLLECTION}')"
_OWNED = "(context, doc) => doc.owner === context.id"
_OWNED_IN_GENERAL = "(context, doc) => [doc.owner].some((owner) => owner === context.id)"
_POST = {
    "template": _DOCS + ".store({id: any(), owner: userId(), to: any(), at: any(), text: any()})"
}
_VALID = "(context, before, after) => !before && typeof after.text === 'string' && after.at >= 0"

_ANY_READ = {"template": _DOCS + ".anyRead()"}
_MEMBER = "exists('members', {room: outer('to'), user: userId()})"
_OPEN: dict[str, dict[str, Any]] = {"read": _ANY_READ, "write": _POST}
_COUNT = _ANY_READ | {"aggregate": True}
_SAME_WORKSPACE = {"where": "{ws: user('ws')}"}

_RULES: dict[Access, dict[str, dict[str, Any]]] = {
    "owner": {
        "read": {"template": _DOCS + ".find({id: any()}).fetch()", "validator": _OWNED},
        "scan": {"template": _DOCS + ".findAll({to: any()}).fetch()", "validator": _OWNED},
        "write": _POST | {"validator": _VALID},
    },
    "feed": {
        "read": {
            "template": _DOCS + f".order('at', 'descending').limit({WINDOW}).watch()",
            "validator": f"{_OWNED} || doc.to === '{EVERYONE}'",
        },
        "write": _POST,
    },
    "template": {
        "read": {"template": _DOCS + ".findAll({to: userId()}).watch()"},
        "write": _POST,
    },
    "where": _OPEN | {"read": _ANY_READ | {"where": "{to: userId()}"}},
    "exists": _OPEN | {"read": _ANY_READ | {"where": _MEMBER}},
    "room": _OPEN | {"read": _ANY_READ | {"where": _MEMBER}},
    "grants": {
        "read": _ANY_READ | {"where": "exists('shares', {doc: outer('id'), user: userId()})"},
        "write": _POST,
        "share": {"template": "collection('shares').anyWrite()"},
    },
    "guarded": _OPEN | {"write": _POST | {"where": _MEMBER}},
    "bank": _OPEN
    | {
        "accounts": {"template": "collection('accounts').anyRead()"},
        "pay": {
            "template": "collection('accounts').update({id: any(), balance: any()})",
            "check": "{balance: gte(0)}",
        },
    },
    "shop": _OPEN | {"buy": {"template": "call('buy')"}},
    "count": _OPEN | {"read": _COUNT},
    "tally": _OPEN | {"read": _COUNT, "remove": {"template": _DOCS + ".remove(any())"}},
    "tasks": {
        "people": {"template": "collection('people').anyRead()"},
        "tasks": {"template": "collection('tasks').anyRead()"} | _SAME_WORKSPACE,
        "comments": {"template": "collection('comments').anyRead()", "aggregate": True}
        | _SAME_WORKSPACE,
        "write": {"template": "collection(any('tasks', 'comments')).anyWrite()"} | _SAME_WORKSPACE,
    },
}

_INDEXES: dict[Access, dict[str, list[str]]] = {
    "feed": {COLLECTION: ["at"]},
    "ranges": {COLLECTION: ["at"]},
    "exists": {COLLECTION: ["to"], "members": ["user", "room"]},
    "room": {COLLECTION: ["to at"], "members": ["user room", "room"]},
    "open-room": {COLLECTION: ["to at"]},
    "grants": {COLLECTION: [], "shares": ["user", "doc"]},
    "tally": {COLLECTION: []},
    "references": {COLLECTION: ["to"], "rooms": []},
    "guarded": {COLLECTION: ["to"], "rooms": [], "members": ["user room"]},
    "bank": {COLLECTION: ["to"], "accounts": []},
    "shop": {COLLECTION: ["to"], "events": [], "tickets": []},
    "tasks": {"people": [], "tasks": ["ws state"], "comments": ["task"]},
}

_CONSTRAINTS: dict[Access, dict[str, Any]] = {
    "shape": {
        "shape": "{owner: string(1, 40), to: string(1, 40), at: number(0), text: string(1, 200)}"
    },
    "unique": {"unique": [["text"]]},
    "references": {"references": {"to": {"to": "rooms"}}},
    "guarded": {"unique": [["text"]], "references": {"to": {"to": "rooms"}}},
}
_WITH_TRANSACTIONS = ("journal", "bank", "shop")


def indexes(dataset: Dataset) -> dict[str, list[list[str]]]:
    """Each collection, with the fields of each index that every server is given."""
    declared = _INDEXES.get(dataset.access, {COLLECTION: ["to"]})
    return {name: [index.split() for index in each] for name, each in declared.items()}


def schema_toml(dataset: Dataset) -> str:
    collections: dict[str, Any] = {
        name: {"indexes": [{"fields": [[field] for field in index]} for index in each]}
        for name, each in indexes(dataset).items()
    }
    if dataset.access == "tasks":
        by_label = {"fields": [["labels"], ["ws"], ["state"]], "each": True}
        collections["tasks"]["indexes"].append(by_label)
    elif dataset.access in _CONSTRAINTS:
        collections[COLLECTION] |= _CONSTRAINTS[dataset.access]
    rules = _RULES.get(dataset.access, _OPEN)
    if dataset.general:
        rules = rules | {"scan": rules["scan"] | {"validator": _OWNED_IN_GENERAL}}
    # The same collection and verb as the reads, and first in order, so none is cheap to pass over.
    unused = {
        f"other_{n}": {"template": _DOCS + f".find({{id: 'other-{n}'}}).fetch()"}
        for n in range(dataset.rules - len(rules))
    }
    groups = {"authenticated": {"rules": unused | rules}}
    keys = {"transactions": True} if dataset.access in _WITH_TRANSACTIONS else {}
    return tomli_w.dumps(keys | {"collections": collections, "groups": groups})
