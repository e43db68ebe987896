"""Names for a run's files."""

import re

_LONGEST_PART = 40


def file_stem(loop: str | None, run: str | None) -> str:
    """Safe on any file system, whatever the loop is called."""
    parts = (re.sub(r"\W+", "-", each or "")[:_LONGEST_PART].strip("-") for each in (loop, run))
    return "-".join(filter(None, ("bumpless", *parts)))
