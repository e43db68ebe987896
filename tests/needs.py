import os

import pytest


def needs(is_there, what):
    """On a user's machine such a test is skipped. In CI it runs, and fails for want of the tool."""
    return pytest.mark.skipif(not is_there and not os.environ.get("CI"), reason=f"needs {what}")
