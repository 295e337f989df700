"""The checker of histories, on small ones whose verdict is known."""

import pytest

from tests.faults.histories.checker import Anomaly, Append, Ending, Read, Recorded, check_history

X1, X2, Y1, Y2 = Append("x", 1), Append("x", 2), Append("y", 1), Append("y", 2)


def did(*steps, ending=Ending.COMMITTED, during=(0, 9)):
    return Recorded(list(steps), ending, *during)


SERIALIZABLE = {
    "one after another": (
        [did(X1, Read("x", [1]), during=(0, 1)), did(Read("x", [1]), X2, during=(2, 3))],
        {"x": [1, 2]},
    ),
    "an old read that overlaps the write": ([did(X1), did(Read("x", []))], {"x": [1]}),
    "an unknown outcome that left nothing": ([did(X1, Y1, ending=Ending.UNKNOWN)], {}),
    "an unknown outcome that lands late": (
        [did(X1, ending=Ending.UNKNOWN, during=(0, 1)), did(Read("x", []), during=(2, 3))],
        {"x": [1]},
    ),
    "a refusal that saw its own append": (
        [did(X1), did(X2, Read("x", [1, 2]), ending=Ending.REFUSED)],
        {"x": [1]},
    ),
}
CYCLES = {
    "dirty write": ([did(X1, Y1), did(X2, Y2)], {"x": [1, 2], "y": [2, 1]}),
    "circular information flow": (
        [did(X1, Read("y", [1])), did(Y1, Read("x", [1]))],
        {"x": [1], "y": [1]},
    ),
    "intermediate read": ([did(X1, X2), did(Read("x", [1]))], {"x": [1, 2]}),
    "lost update": ([did(Read("x", []), X1), did(Read("x", []), X2)], {"x": [1, 2]}),
    "read skew": ([did(X1, Y1), did(Read("x", []), Read("y", [1]))], {"x": [1], "y": [1]}),
    "read skew in a refusal": (
        [did(X1, Y1), did(Read("x", []), Read("y", [1]), ending=Ending.REFUSED)],
        {"x": [1], "y": [1]},
    ),
    "read skew of an unknown outcome": (
        [did(X1, Y1, ending=Ending.UNKNOWN), did(Read("x", []), Read("y", [1]))],
        {"x": [1], "y": [1]},
    ),
    "write skew": ([did(Read("x", []), Y1), did(Read("y", []), X1)], {"x": [1], "y": [1]}),
    "long fork": (
        [did(X1), did(Y1), did(Read("x", [1]), Read("y", [])), did(Read("x", []), Read("y", [1]))],
        {"x": [1], "y": [1]},
    ),
    "stale read": (
        [did(X1, during=(0, 1)), did(Y1, during=(0, 2)), did(Read("x", []), during=(3, 4))],
        {"x": [1], "y": [1]},
    ),
    "read from the future": (
        [did(Read("x", [1]), during=(0, 1)), did(X1, ending=Ending.UNKNOWN, during=(2, 3))],
        {"x": [1]},
    ),
}
OTHERS = {
    "a lost append": ([did(X1)], {}),
    "an append that was made twice": ([did(X1)], {"x": [1, 1]}),
    "an item that nobody appended": ([], {"x": [1]}),
    "an append of a failed transaction": ([did(X1, ending=Ending.REFUSED)], {"x": [1]}),
    "half a transaction": ([did(X1, Y1, ending=Ending.UNKNOWN)], {"x": [1]}),
    "appends out of their order": ([did(X1, X2)], {"x": [2, 1]}),
    "a read of a state that never was": ([did(X1, ending=Ending.FAILED), did(Read("x", [1]))], {}),
    "a read of its own later append": ([did(Read("x", [1]), X1)], {"x": [1]}),
    "a read that lacks its own append": ([did(X1, Read("x", []))], {"x": [1]}),
}


@pytest.mark.parametrize("name", SERIALIZABLE)
def test_a_serializable_history_passes(name):
    check_history(*SERIALIZABLE[name])


@pytest.mark.parametrize("name", CYCLES | OTHERS)
def test_an_anomaly_is_found(name):
    with pytest.raises(Anomaly) as caught:
        check_history(*(CYCLES | OTHERS)[name])
    assert caught.value.kind == ("a cycle" if name in CYCLES else name)
