"""Serial logs that name each value on each line, as in "SP:50 PV:48.2 OP:31"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import repeat

from agent.trends.files.rows import Line

_PAIR = re.compile(
    r"(?<![\w.])(?!T\d\d:)((?:[A-Za-z]{3,12} )?[^\W\d][\w.]*(?: ?[(\[][^)\]]*[)\]])?) ?[:=][ \t]*"
    r"([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?(?![\d:])|nan|inf|ovf)"
)
_LEADING_STAMP = re.compile(r"\[?((?:[\d/.-]{8,10}[ T])?\d+:\d\d:\d\d(?:\.\d+)?|\d[\d.]*)")
_LONGEST_LINE = 2000


def labels_of(head: list[str], sample: list[str]) -> list[str]:
    """Empty where the file is no such log."""
    if sum(len(_pairs(line)) >= 2 for line in sample) <= 0.8 * len(sample):
        return []
    counts = Counter(label for line in head for label in _pairs(line))
    return [label for label, count in counts.items() if count >= max(counts.values()) / 2]


def labelled_lines(lines: Iterable[str], labels: list[str]) -> Iterator[Line]:
    """What stands before the first name, usually a time stamp, becomes the first column."""
    yield 0, ["", *labels]
    for number, line in enumerate(lines, start=1):
        pairs = _pairs(line)
        if len(pairs.keys() & labels) >= 2:
            stamp = _LEADING_STAMP.match(line)
            yield number, [stamp[1] if stamp else "", *map(pairs.get, labels, repeat(""))]


def _pairs(line: str) -> dict[str, str]:
    return dict(_PAIR.findall(line[:_LONGEST_LINE]))
