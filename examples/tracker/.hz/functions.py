"""What takes more than one write. The rules in schema.toml say who may call each function."""

from contextlib import suppress
from typing import Literal

from horizon_py import Call, Conflict, Refuse, add, before_write, fold_username, function

Role = Literal["owner", "editor", "viewer"]

FIRST_LABELS = {"bug": 5, "feature": 250, "docs": 200}


def username(call: Call) -> str:
    if name := call.user["login"].get("name"):
        return name
    raise Refuse("Sign up with a username first.")


@function(atomic=True)
async def create_workspace(call: Call, name: str) -> str:
    """All of it or none, so that no workspace is ever without its owner."""
    owner = {"user": call.user["id"], "name": username(call), "role": "owner"}
    if not name.strip():
        raise Refuse("Give the workspace a name.")
    ws = (await call.admin("workspaces").insert({"name": name.strip()}))["id"]
    await call.admin("members").insert({"ws": ws, **owner})
    await call.admin("labels").insert(
        [{"ws": ws, "name": label, "hue": hue} for label, hue in FIRST_LABELS.items()]
    )
    return ws


@function
async def invite(call: Call, ws: str, name: str, role: Role) -> None:
    name = fold_username(name)
    if not name:
        raise Refuse("Give a username.")
    if await call.db("members").find_all({"ws": ws}).filter({"name": name}).fetch():
        raise Refuse(f"{name} is a member already.")
    sender = await call.db("members").find({"ws": ws, "user": call.user["id"]}).fetch()
    invitation = {
        "ws": ws,
        "name": name,
        "role": role,
        "sender": sender["id"],
        "by": sender["name"],
    }
    try:
        await call.admin("invitations").insert(invitation)
    except Conflict:
        raise Refuse(f"{name} is invited already.") from None


@function
async def accept(call: Call, invitation: str) -> str:
    found = await call.db("invitations").find(invitation).fetch()
    if found is None:
        raise Refuse("That invitation was withdrawn.")
    member = {"ws": found["ws"], "user": call.user["id"], "name": found["name"]}
    with suppress(Conflict):  # They are a member already, perhaps by a double click.
        await call.admin("members").insert({**member, "role": found["role"]})
    await call.admin("invitations").remove(invitation)
    return found["ws"]


@before_write("tasks", fills=["number"])
async def number_task(call: Call, before: dict | None, after: dict | None) -> dict | None:
    """`add` is atomic, so no two tasks get the same number. A write that fails may skip one."""
    if before is not None or after is None:
        return after
    if not (title := after["title"].strip()):
        raise Refuse("Give the task a title.")
    step = {"id": after["ws"], "ws": after["ws"], "last": add(1)}
    counter = await call.admin("counters").upsert(step, returning=True)
    return {**after, "title": title, "number": counter["last"]}
