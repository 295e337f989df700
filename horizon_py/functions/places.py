"""Which calls may run now. One caller gets only a share of the places, so others find some free."""

import asyncio
from collections import Counter
from collections.abc import Hashable

from horizon_py.errors import Code, HorizonError
from horizon_py.protocol.limits import Limits


class Places:
    def __init__(self, limits: Limits) -> None:
        self._most = limits.max_calls
        self._patience = limits.call_timeout
        self._share = max(1, min(limits.max_caller_calls, limits.max_calls - 1))
        self._taken = 0
        self._wanted: Counter[Hashable] = Counter()
        """For each caller, the calls that are running or waiting."""
        self._shares: dict[Hashable, asyncio.Semaphore] = {}

    async def take(self, who: Hashable) -> bool:
        """Whether it had to wait, as calls past a caller's share do. Raises `too_many_calls`."""
        if self._wanted[who] >= self._most:
            raise self._refusal()
        self._wanted[who] += 1
        share = self._shares.setdefault(who, asyncio.Semaphore(self._share))
        waits = share.locked()
        try:
            async with asyncio.timeout(self._patience):
                await share.acquire()
        except BaseException as error:
            self._forget(who)
            if isinstance(error, TimeoutError):
                raise self._refusal() from None
            raise
        self._taken += 1
        if self._taken > self._most:
            self.give_back(who)
            raise self._refusal()
        return waits

    def give_back(self, who: Hashable) -> None:
        self._taken -= 1
        self._shares[who].release()
        self._forget(who)

    def _forget(self, who: Hashable) -> None:
        self._wanted[who] -= 1
        if not self._wanted[who]:
            del self._wanted[who], self._shares[who]

    def _refusal(self) -> HorizonError:
        message = f"The server runs {self._most} calls at once. This one was not begun: try again."
        return HorizonError(Code.TOO_MANY_CALLS, message)
