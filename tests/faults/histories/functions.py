"""The functions file of the project on which histories are recorded."""

import json

from horizon_py import Refuse, function


@function(atomic=True)
async def lists(call, steps: list, refuse: bool) -> list:
    """Gives the rows that each step has read. So does its refusal."""
    table, seen = call.admin("lists"), []
    for verb, key, shelf, item in steps:
        rows = []
        if verb == "read_shelf":
            rows = await table.find_all({"shelf": shelf}).fetch()
        elif verb == "push":
            await table.upsert({"id": key, "shelf": shelf, "items": {"$hz_push$": [item]}})
        elif row := await table.find(key).fetch():
            rows = [row]
        if verb == "read_and_store":
            items = rows[0]["items"] if rows else []
            await table.store({"id": key, "shelf": shelf, "items": [*items, item]})
        seen.append({row["id"]: row["items"] for row in rows})
    if refuse:
        raise Refuse(json.dumps(seen))
    return seen


@function(atomic=True)
async def transfer(call, id: int, source: int, target: int, amount: int) -> None:
    accounts = call.admin("accounts")
    giver, taker = await accounts.find(source).fetch(), await accounts.find(target).fetch()
    if giver["balance"] < amount:
        raise Refuse("Too little money.")
    await accounts.update({"id": source, "balance": giver["balance"] - amount})
    await accounts.update({"id": target, "balance": taker["balance"] + amount})
    record = {"id": id, "source": source, "target": target, "amount": amount}
    await call.admin("transfers").insert(record)


@function(atomic=True)
async def balances(call, ids: list) -> list:
    return [(await call.admin("accounts").find(id).fetch())["balance"] for id in ids]


@function(atomic=True)
async def enter(call, id: int, room: int, counting: bool) -> int:
    """Gives how many were in the room. So does its refusal."""
    guests = call.admin("guests").find_all({"room": room})
    present = await guests.count().fetch() if counting else len(await guests.fetch())
    if present >= 3:
        raise Refuse(str(present))
    await call.admin("guests").insert({"id": id, "room": room})
    return present


@function(atomic=True)
async def take_number(call) -> int:
    number = (await call.admin("counters").find("next").fetch())["number"]
    await call.admin("counters").update({"id": "next", "number": number + 1})
    return number


@function(atomic=True)
async def rows(call, collection: str) -> list:
    return await call.admin(collection).fetch()
