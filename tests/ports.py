"""Finds a loopback port that stays free until a server in another process opens it."""

import itertools
import os
import socket
from contextlib import suppress

# The system could give a port of its own choice to another test's connection in the meantime.
# So each pytest worker has a block of its own, below the ports that the system gives out.
_FIRST = 20000 + 100 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_BLOCK = range(_FIRST, _FIRST + 100)
_in_turn = itertools.cycle(_BLOCK)


def free_port():
    for port in itertools.islice(_in_turn, len(_BLOCK)):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError(f"Every port in {_BLOCK} is in use.")
