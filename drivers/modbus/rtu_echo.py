"""Whether an RTU line hands back what is sent, as some RS-485 adapters and device servers do.

The reply to function 5 or 6 is a copy of the request, so only other requests can tell.
"""

# One echo may be lost to noise.
_REPLIES_TO_RULE_OUT = 2


class EchoDetector:
    def __init__(self) -> None:
        self.is_present: bool | None = None
        """None while it is not known."""
        self._replies_without = 0
        self._was_heard = False

    def note_request(self) -> None:
        self._was_heard = False

    def note_echo(self, *, is_certain: bool) -> None:
        """It is not certain if the same bytes could have been a reply."""
        self._was_heard = True
        if is_certain:
            self.is_present, self._replies_without = True, 0

    def note_reply(self) -> None:
        if not self._was_heard:
            self._replies_without += 1
            self.is_present = False if self._replies_without >= _REPLIES_TO_RULE_OUT else None

    def note_new_connection(self) -> None:
        """The adapter may be another one, so that it takes one more reply to rule out an echo."""
        self.is_present = self.is_present or None
