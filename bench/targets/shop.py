"""The `functions.py` of the racers' dataset."""

from horizon_py import Call, Refuse, function


@function(atomic=True)
async def buy(call: Call, event: str) -> int:
    found = await call.admin("events").find(event).fetch()
    seat: int = found["seats"]
    if seat == 0:
        raise Refuse("Sold out.")
    await call.admin("events").update({"id": event, "seats": seat - 1})
    await call.admin("tickets").insert({"event": event, "seat": seat, "owner": call.user["id"]})
    return seat
