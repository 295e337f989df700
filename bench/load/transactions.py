"""Transfers between accounts, and racers for the seats of one event."""

from collections import Counter
from time import perf_counter

from bench.job import Job
from bench.load.api import Api, Refused, Transfer
from bench.load.pacing import Finish
from bench.load.traffic import Traffic, ask, wrong_answer
from bench.rows import ACCOUNTS, EVENT, OPENING_BALANCE, SEATS, account_id, make_row
from bench.tasks import Doc

_READ_BACK = 200


class Transfers(Traffic):
    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._gained: Counter[str] = Counter()

    def _transfer(self, user: str, amount: int) -> Transfer:
        payer, payee = map(account_id, self.random.sample(range(ACCOUNTS), 2))
        return Transfer(payer, payee, amount, make_row(next(self.numbers), user, payee))

    async def prove_rules(self) -> None:
        """An overdraft is refused, and so is the payment in that comes before it."""
        await super().prove_rules()
        user, client = self.lanes[0]
        overdraft = self._transfer(user, OPENING_BALANCE + 1)
        if not isinstance(answer := await ask(client.transfer, overdraft), Refused):
            raise wrong_answer("an overdraft", "a refusal", answer)
        await self._check_balance(overdraft.payee)

    def begin(self, lane: int, finish: Finish) -> None:
        user, client = self.lanes[lane]
        transfer = self._transfer(user, self.random.randint(1, 100))
        ids = [transfer.payee, transfer.payer, transfer.receipt.id]

        def check(answer: list[str] | Refused) -> None:
            if answer != ids:
                raise wrong_answer("a transfer", ids, answer)
            self._gained[transfer.payer] -= transfer.amount
            self._gained[transfer.payee] += transfer.amount
            finish(perf_counter())

        client.transfer(transfer, check)

    async def verify(self) -> None:
        touched = list(self._gained)
        for account in touched[:: max(len(touched) // _READ_BACK, 1)]:
            await self._check_balance(account)

    async def _check_balance(self, account: str) -> None:
        expected = OPENING_BALANCE + self._gained[account]
        if (answer := await ask(self.lanes[0].client.balance, account)) != expected:
            raise wrong_answer(f"the balance of {account}", expected, answer)


class Racers(Traffic):
    """Each calls an atomic function that reads the same row, lowers it, and adds a ticket."""

    def __init__(self, job: Job, api: Api) -> None:
        super().__init__(job, api)
        self._sold: list[int] = []

    def begin(self, lane: int, finish: Finish) -> None:
        def check(answer: list[Doc] | Refused) -> None:
            if isinstance(answer, Refused):
                raise wrong_answer("a purchase", "a seat", answer)
            self._sold.append(answer[0]["value"])
            finish(perf_counter())

        self.horizon(lane).call("buy", {"event": EVENT}, check)

    async def verify(self) -> None:
        """No seat went twice, and none was passed over."""
        expected = list(range(SEATS, SEATS - len(self._sold), -1))
        if (sold := sorted(self._sold, reverse=True)) != expected:
            raise wrong_answer("the seats that were sold", expected, sold)
