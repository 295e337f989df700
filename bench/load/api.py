"""What the traffic needs of a server, whichever protocol it speaks.

Answers come by callback: a future and a task step for each would cost more than checking it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from msgspec import Struct

from bench.datasets import Dataset
from bench.load.network import Connection
from bench.rows import Row
from bench.tasks import Doc


class Refused(NamedTuple):
    reason: str


class Transfer(NamedTuple):
    payer: str
    payee: str
    amount: int
    receipt: Row


OnRows: TypeAlias = Callable[[list[Row] | Refused], None]
OnIds: TypeAlias = Callable[[list[str] | Refused], None]
OnDocs: TypeAlias = Callable[[list[Doc] | Refused], None]
OnNumber: TypeAlias = Callable[[float | Refused], None]
OnPayload: TypeAlias = Callable[[bytes], None]


class Identity(Struct, gc=False):
    id: str


class Change(Struct, gc=False):
    type: str
    """One of Horizon's types, or `create`: a row that the client has to put in order itself."""
    new_val: Row | None = None
    old_val: Identity | None = None
    new_offset: int | None = None
    old_offset: int | None = None


class Update(NamedTuple):
    changes: Sequence[Change]
    synced: bool
    """Whether the watch's initial rows are now complete."""


class Client(Protocol):
    def find(self, key: str, done: OnRows) -> None: ...

    def find_all(self, to: str, done: OnRows) -> None: ...

    def store(self, rows: Sequence[Row], done: OnIds) -> None: ...

    def transfer(self, transfer: Transfer, done: OnIds) -> None:
        """One transaction, which pays in, pays out, and adds the receipt."""

    def balance(self, account: str, done: OnNumber) -> None: ...

    def task_list(self, workspace: str, done: OnDocs) -> None:
        """The tracker's main screen: tasks, each with its `author` and its count of `comments`."""


class Api(Protocol):
    async def connect(self, user: str, in_flight: int) -> Sequence[Client]:
        """One client for each request that the user is to have in flight."""

    async def watch(
        self, user: str, number: int, dataset: Dataset, receive: OnPayload
    ) -> Connection:
        """Opens the dataset's watch of that number, on a connection of its own."""

    def decode(self, payload: bytes) -> Update:
        """The meaning of a watch's payload."""
