"""Names a run's files."""

import re

_MAX_PART_LENGTH = 40


def file_stem(loop: str | None, run: str | None) -> str:
    """Returns a name that is safe on any file system, whatever the loop is called."""
    parts = (re.sub(r"\W+", "-", each or "")[:_MAX_PART_LENGTH].strip("-") for each in (loop, run))
    return "-".join(filter(None, ("bumpless", *parts)))
