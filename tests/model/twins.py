"""Changes that one user may not see, and so a second state that they cannot tell from the first."""

from tests.model.scene import IDS, draw_document
from tests.model.sight import COLLECTIONS
from tests.model.values import ABSENT, get, key, kind

PATHS = ["owner", "room", "n", "title", "meta.k", "meta.j", "parent", "due", "roles", "tags"]
PATHS += ["secret", "items", "user", "role", "open"]


def _with_value(doc, path, value):
    """The document with one field changed, or with `ABSENT` left out."""
    name, _, rest = path.partition(".")
    if rest:
        if kind(doc.get(name)) != "object":
            return doc
        value = _with_value(doc[name], rest, value)
    return {n: v for n, v in (doc | {name: value}).items() if v is not ABSENT}


def _redrawn(rng, viewer, state, collection, id):
    """What else the row might be, with the same part of it visible. None stands for no row."""
    fresh, doc = draw_document(rng, collection, id), state.get(collection, id)
    glimpse = viewer.sight(state, collection).get(key(id))
    if doc is None or (glimpse is None and rng.random() < 0.3):
        return fresh if doc is None or rng.random() < 0.5 else None
    shown = glimpse.shown if glimpse else {}
    share = rng.choice([0.2, 0.5, 1])
    for path in PATHS:
        if rng.random() < share and get(shown, path) is ABSENT:
            doc = _with_value(doc, path, get(fresh, path))
    if "items" in shown and shown["items"] != doc["items"]:
        doc = doc | {"items": [item | {"cost": rng.randrange(3)} for item in doc["items"]]}
    return doc


def hidden_change(rng, viewer, state, collection, id):
    """A change of this row that the user may not see, and the state after it. It may be None."""
    glimpse = viewer.sight(state, collection).get(key(id))
    is_shown_whole = glimpse is not None and glimpse.version is not None
    for _ in range(0 if is_shown_whole else 2):
        change = collection, id, _redrawn(rng, viewer, state, collection, id)
        if viewer.confuses(state, after := state.after(*change)):
            return change, after
    return None, state


def twin_of(rng, viewer, state):
    for collection in COLLECTIONS:
        ids = IDS[collection]
        for id in ids if collection == "docs" else rng.sample(ids, 2):
            _, state = hidden_change(rng, viewer, state, collection, id)
    return state
