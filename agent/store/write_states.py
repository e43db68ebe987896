"""Tracks what is known of one write to a controller, as a table of states.

Theory of operation
-------------------

A write is not done when it has been sent. Three things are learnt of it, one after another, and
any of them may never be learnt:

1. **The answer.** The device acknowledges the write or refuses it. Anything else (a timeout, a
   lost link, an unsure status, our own crash) leaves the outcome *unknown*: the write may still
   arrive, even behind a later one. So a write becomes UNKNOWN as it is sent, and only a sure
   answer moves it on.
2. **The read-back.** A reading shows the value, perhaps rounded (CONFIRMED), or shows what a limit
   in the block has made of it (LIMITED). A reading outranks the answer.
3. **The scan.** Many blocks take any value, and round or clamp it on their next scan. So a write
   stays *open*, and may explain a change of its tag, until the block is known to have scanned.

The usual path is

    INTENDED -> UNKNOWN -> ACKNOWLEDGED -> CONFIRMED -> SETTLED

and a value that needs no write to be right goes from INTENDED straight to CONFIRMED. `TRANSITIONS`
has every path. `Writer` raises the events of step 1, and `TagOwnership` those of steps 2 and 3.

Two things cannot happen. An UNKNOWN write is never closed, since nothing proves that it will not
arrive: a restore watches for it for `late_write_s`, and then warns. No closed write opens again.

The journal stores three columns and not the state: `refused`, `read_back` and `settled`. A write
that is loaded from it is therefore UNKNOWN if it was INTENDED or ACKNOWLEDGED, and CONFIRMED if it
was LIMITED. That errs on the safe side, as the write is then watched for.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Self


class WriteState(Enum):
    """Names what is known of a write."""

    INTENDED = auto()
    """It is in the journal, and has not been sent."""
    UNKNOWN = auto()
    """It may have been sent, and has had no sure answer."""
    ACKNOWLEDGED = auto()
    """The device has taken it, and no reading has shown it."""
    REFUSED = auto()
    """The device has surely refused it."""
    CONFIRMED = auto()
    """A reading has shown it."""
    LIMITED = auto()
    """A reading has shown what the block made of it, which is ours to put back."""
    SETTLED = auto()
    """It was shown, and the block has scanned since or a later write has replaced it."""
    UNSEEN = auto()
    """It was acknowledged, and is no longer looked for: a later write has replaced it."""
    DISMISSED = auto()
    """It was refused, and the block has scanned since."""


class WriteEvent(Enum):
    """Names what can be learnt of a write."""

    SEND = auto()
    ACKNOWLEDGE = auto()
    REFUSE = auto()
    SHOW = auto()
    """A reading shows its value, or that value rounded."""
    LIMIT = auto()
    """A reading shows a value that is surely the block's limit on it."""
    CLOSE = auto()
    """It can explain no further change of its tag."""


_S, _E = WriteState, WriteEvent
_ON_A_READING = {_E.SHOW: _S.CONFIRMED, _E.LIMIT: _S.LIMITED}

TRANSITIONS: Mapping[WriteState, Mapping[WriteEvent, WriteState]] = {
    _S.INTENDED: {_E.SEND: _S.UNKNOWN, _E.SHOW: _S.CONFIRMED},
    _S.UNKNOWN: {_E.ACKNOWLEDGE: _S.ACKNOWLEDGED, _E.REFUSE: _S.REFUSED, **_ON_A_READING},
    _S.ACKNOWLEDGED: {_E.CLOSE: _S.UNSEEN, **_ON_A_READING},
    _S.CONFIRMED: {_E.CLOSE: _S.SETTLED, **_ON_A_READING},
    _S.LIMITED: {_E.CLOSE: _S.SETTLED, **_ON_A_READING},
    # A refused value that shows all the same is ours to put back, and the refusal stays on record.
    _S.REFUSED: {_E.CLOSE: _S.DISMISSED, _E.SHOW: _S.REFUSED},
    # The write that replaced it may be of the same value, while this one is still being confirmed.
    _S.UNSEEN: {_E.SHOW: _S.SETTLED},
    _S.SETTLED: {},
    _S.DISMISSED: {},
}

_IN_FLIGHT = frozenset({_S.INTENDED, _S.UNKNOWN, _S.ACKNOWLEDGED})
_CLOSED = frozenset({_S.SETTLED, _S.UNSEEN, _S.DISMISSED})


class Write:
    """Holds one write of a tag, from `previous` to `value`, and moves it through `TRANSITIONS`."""

    def __init__(self, tag: str, previous: float, value: float) -> None:
        self.tag, self.previous, self.value = tag, previous, value
        self._state = WriteState.INTENDED
        self._read_back: float | None = None
        self._id: int | None = None

    @classmethod
    def from_journal(
        cls,
        row_id: int,
        tag: str,
        previous: float,
        value: float,
        *,
        refused: bool,
        read_back: float | None,
        settled: bool,
    ) -> Self:
        """Returns a write in the state that its stored columns stand for."""
        write = cls(tag, previous, value)
        write._id, write._read_back = row_id, read_back
        if refused:
            write._state = _S.DISMISSED if settled else _S.REFUSED
        elif read_back is None:
            write._state = _S.UNSEEN if settled else _S.UNKNOWN
        else:
            write._state = _S.SETTLED if settled else _S.CONFIRMED
        return write

    @property
    def state(self) -> WriteState:
        return self._state

    @property
    def id(self) -> int | None:
        """Returns its row in the journal, or None if it could not be stored."""
        return self._id

    @property
    def read_back(self) -> float | None:
        """Returns the last value that a reading has shown for it."""
        return self._read_back

    @property
    def refused(self) -> bool:
        return self._state in (_S.REFUSED, _S.DISMISSED)

    @property
    def settled(self) -> bool:
        """Returns whether it is closed, and so explains no further change of its tag."""
        return self._state in _CLOSED

    @property
    def is_in_flight(self) -> bool:
        """Returns whether it may yet change its tag."""
        return self._state in _IN_FLIGHT

    def note_stored(self, row_id: int | None) -> None:
        self._id = row_id

    def note_sent(self) -> None:
        self._on(_E.SEND)

    def note_acknowledged(self) -> None:
        self._on(_E.ACKNOWLEDGE)

    def note_refused(self) -> None:
        self._on(_E.REFUSE)

    def note_shown(self, read_back: float) -> None:
        self._on(_E.SHOW)
        self._read_back = read_back

    def note_limited(self, read_back: float) -> None:
        self._on(_E.LIMIT)
        self._read_back = read_back

    def close(self) -> None:
        self._on(_E.CLOSE)

    def _on(self, event: WriteEvent) -> None:
        if event not in TRANSITIONS[self._state]:
            raise RuntimeError(f"a write that is {self._state.name} cannot {event.name}")
        self._state = TRANSITIONS[self._state][event]
