"""Simulates a serial cable between two ptys, on which some replies come late."""

import os
import select
import threading
import time

_WRITE_WORD = 6


class SlowCable(threading.Thread):
    """Once `is_slow` is set, it holds back the replies to some reads, and to the second write."""

    def __init__(self, every_reads, late_s):
        import tty

        super().__init__()
        self.is_slow, self.late = False, {"read": 0, "write": 0}
        self._every_reads, self._late_s = every_reads, late_s
        self._asked = {"read": 0, "write": 0}
        self._ptys, self._is_cut = [os.openpty(), os.openpty()], False
        for _, slave in self._ptys:
            tty.setraw(slave)
        self.our_end, self.far_end = (os.ttyname(slave) for _, slave in self._ptys)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._is_cut = True
        self.join()
        for end in (*self._ptys[0], *self._ptys[1]):
            os.close(end)

    def run(self):
        (ours, _), (far, _) = self._ptys
        to_hold = None
        while not self._is_cut:
            for source in select.select([ours, far], [], [], 0.1)[0]:
                data = os.read(source, 1024)
                if source == ours:
                    to_hold = self._kind_to_hold(data) if self.is_slow else None
                elif to_hold:
                    time.sleep(self._late_s)
                    self.late[to_hold] += 1
                    to_hold = None
                os.write(far if source == ours else ours, data)

    def _kind_to_hold(self, request):
        kind = "write" if request[1] == _WRITE_WORD else "read"
        self._asked[kind] += 1
        count = self._asked[kind]
        return kind if (count == 2 if kind == "write" else count % self._every_reads == 0) else None
