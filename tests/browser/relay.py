"""A network between browser and server that a test can break."""

import asyncio
import contextlib
import re


class Relay:
    """Passes TCP connections from its own port to `target`, a port on loopback or None.

    With a `prefix` such as "/app", it serves only paths under that, as a proxy might.
    """

    def __init__(self, target=None, prefix=""):
        self.target = target
        self._prefix = prefix.encode()
        self.port = None
        self.sockets_opened = 0
        self.bytes_a_second = None
        """Of what the server sends."""
        self._down = False
        self._links = set()
        self._tasks = set()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}{self._prefix.decode()}"

    @contextlib.asynccontextmanager
    async def running(self):
        listener = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = listener.sockets[0].getsockname()[1]
        try:
            yield self
        finally:
            listener.close()
            self.cut()
            await asyncio.gather(*self._tasks)

    def cut(self):
        """Close every connection, and refuse new ones until `mend`."""
        self._down = True
        for link in self._links:
            link.close()

    def mend(self):
        self._down = False

    def lose_answers(self):
        """Present connections stay open and carry requests, but nothing comes back."""
        for link in self._links:
            link.deaf = True

    def _accept(self, reader, writer):
        self._tasks.add(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader, writer):
        link = _Link(writer)
        self._links.add(link)
        # A reset, or a server that is down, ends the connection as it would on a network.
        with contextlib.suppress(OSError):
            if self.target and not self._down:
                answers, requests = await asyncio.open_connection("127.0.0.1", self.target)
                link.writers.append(requests)
                await asyncio.gather(
                    self._carry(reader, requests, link, is_answer=False),
                    self._carry(answers, writer, link, is_answer=True),
                )
        link.close()
        self._links.discard(link)

    async def _carry(self, reader, writer, link, is_answer):
        with contextlib.suppress(OSError):
            while data := await reader.read(8192 if self.bytes_a_second else 65536):
                if self._prefix and (line := re.match(rb"(GET|POST) (/.*)", data, re.DOTALL)):
                    if not line[2].startswith(self._prefix + b"/"):
                        break
                    data = line[1] + b" " + line[2].removeprefix(self._prefix)
                self.sockets_opened += data.startswith(b"GET /horizon HTTP")
                if is_answer and self.bytes_a_second:
                    await asyncio.sleep(len(data) / self.bytes_a_second)
                if not (is_answer and link.deaf):
                    writer.write(data)
                    await writer.drain()
        link.close()


class _Link:
    def __init__(self, writer):
        self.writers = [writer]
        self.deaf = False

    def close(self):
        for writer in self.writers:
            writer.close()
