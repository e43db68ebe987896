"""Every name of the last release is still there. The list was made by 5e9aa46 itself."""

import pytest

from tests.released.names import RELEASED, declared_names, served_names

NAMES = RELEASED.read_text(encoding="utf-8").splitlines()
DECLARED = ("command ", "key ", "profile ", "field result.")


def test_commands_flags_file_keys_and_result_fields():
    today = declared_names()
    # An argument that has become optional can still be given.
    today |= {name.replace(" optional", " required") for name in today if " argument " in name}
    assert [name for name in NAMES if name.startswith(DECLARED) and name not in today] == []


@pytest.mark.slow
def test_json_fields_exit_status_nodes_routes_and_metrics(tmp_path):
    today = served_names(tmp_path)
    assert [name for name in NAMES if not name.startswith(DECLARED) and name not in today] == []
