"""The answer to a write with `returning`. A short request can name many large documents."""

from horizon_py.engine.read.door import Door
from horizon_py.engine.state.pace import Pace
from horizon_py.engine.state.reply import Reply
from horizon_py.errors import HorizonError
from horizon_py.protocol import frames
from horizon_py.query.values import Doc


async def last_frame(results: list[Doc], reply: Reply, door: Door, most_bytes: int) -> bytes:
    """The frame that ends the answer. If the results do not fit into it, sends the others first.

    The write is made, so a user who loses access meanwhile still gets each outcome, but no `doc`.
    """
    pace, start = Pace(), 0
    while True:
        parts: list[bytes] = []
        size = 0
        for result in results[start:]:
            if parts:
                await pace.pause()
            part = frames.encode(result)
            if parts and size + len(part) > most_bytes:
                break
            parts.append(part)
            size += len(part) + 1
        if not _is_open(door):
            rest = [{k: v for k, v in result.items() if k != "doc"} for result in results[start:]]
            return frames.rows(rest, complete=True)
        if (start := start + len(parts)) == len(results):
            return b'"data":[%b],"state":"complete"}' % b",".join(parts)
        reply.send(b'"data":[%b]}' % b",".join(parts))
        await reply.drained()


def _is_open(door: Door) -> bool:
    try:
        return door.is_open()
    except HorizonError:
        return False
