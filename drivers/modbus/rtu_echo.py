"""Detects whether an RTU line echoes requests, as some RS-485 adapters and device servers do.

The reply to function 5 or 6 is a copy of the request, so such a write waits until a read has shown
an echo, or two in a row have shown none. If its echo is lost, the write counts as unanswered.
"""

# One echo may be lost to noise.
_REPLIES_TO_RULE_OUT = 2


class EchoDetector:
    """Decides from the replies seen so far whether the line has local echo."""

    def __init__(self) -> None:
        self.is_present: bool | None = None
        """None while it is not known."""
        self._replies_without = 0
        self._was_heard = False

    def note_request(self) -> None:
        self._was_heard = False

    def note_echo(self, *, is_certain: bool) -> None:
        """Records an echo, which is not certain if the same bytes could have been a reply."""
        self._was_heard = True
        if is_certain:
            self.is_present, self._replies_without = True, 0

    def note_reply(self) -> None:
        if not self._was_heard:
            self._replies_without += 1
            self.is_present = False if self._replies_without >= _REPLIES_TO_RULE_OUT else None

    def note_new_connection(self) -> None:
        """Requires one more reply to rule out an echo, since the adapter may be another one."""
        self.is_present = self.is_present or None
