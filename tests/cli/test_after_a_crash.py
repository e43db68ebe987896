"""Tests that a restore after kill -9 depends on the journal, and not on the site file."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from agent.store.database import FILE_NAME, Database
from tests.cli.processes import FOUND, bumpless, posix_only, put_by_hand, site_with_a_plc, tags_of
from tests.cli.terminal import on_a_terminal

pytestmark = [pytest.mark.slow, posix_only]


RESCALED = {"register = 8,": "register = 8, scale = 60,"}
SWAPPED = {"register = 6,": "register = 08,", "register = 8,": "register = 6,", "= 08,": "= 8,"}


@pytest.fixture
def crashed(tmp_path):
    """A site whose loop a killed test has left in P-only."""
    with site_with_a_plc(tmp_path, "modbus", agent="late_write_s = 1") as site:
        with on_a_terminal("tune", site.path, "TIC101", "--json") as terminal:
            terminal.expect("Moving to")
            terminal.job.kill()
            terminal.exit_status()
        site.left = tags_of(site)
        assert site.left["integral"] == 0
        site.journal = tmp_path / "state" / FILE_NAME
        yield site


def edited(site, edits):
    """Returns a site file beside the first, which still reads the PLC as it is."""
    text = site.path.read_text()
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    (path := site.path.with_name("edited.toml")).write_text(text)
    return path


def recover(path, *options):
    with on_a_terminal("recover", path, *options) as terminal:
        return terminal.exit_status(), " ".join(terminal.text.split())


@pytest.mark.parametrize(
    "edits",
    [
        RESCALED,
        {'word_order = "big"': 'word_order = "little"'},
        {"register = 8,": "register = 010,", "register = 10,": "register = 8,", "= 010,": "= 10,"},
        {"TIC101": "TIC101A"},
    ],
    ids=["scale", "word_order", "integral and derivative swapped", "name"],
)
def test_recover_goes_through_the_wiring_that_was_journalled(crashed, edits):
    status, told = recover(edited(crashed, edits))
    assert (status, tags_of(crashed)) == (0, FOUND) and "now restored" in told


def test_with_the_gain_elsewhere_nothing_is_written_and_the_entry_stays_open(crashed):
    path = edited(crashed, SWAPPED)
    for options in ((), ("--moved",)):
        status, told = recover(path, *options)
        assert (status, tags_of(crashed)) == (3, crashed.left) and "NOT RESTORED" in told
    assert recover(crashed.path)[0] == 0 and tags_of(crashed) == FOUND


def test_a_renamed_loop_is_restored_before_its_next_test(crashed):
    tune = bumpless("tune", edited(crashed, {"TIC101": "TIC101A"}), "TIC101A", "--json")
    assert json.loads(tune.stdout)["old_settings"]["ti_s"] == FOUND["integral"]
    assert tags_of(crashed) == FOUND


def test_a_second_state_dir_does_not_take_the_tests_values_for_originals(crashed):
    path = edited(crashed, {'state_dir = "state"': 'state_dir = "other"'})
    result = json.loads(bumpless("tune", path, "TIC101", "--json").stdout)
    assert (result["outcome"], result["reason"]) == ("refused", "busy")
    assert str(crashed.journal.parent) in result["message"] and tags_of(crashed) == crashed.left
    assert recover(path)[0] == 3
    assert recover(crashed.path)[0] == 0 and tags_of(crashed) == FOUND


def lose(journal):
    shutil.rmtree(journal.parent)


def empty(journal):
    lose(journal)
    journal.parent.mkdir()
    Database(journal.parent).close()


def corrupt(journal):
    with closing(sqlite3.connect(journal)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    journal.write_bytes(journal.read_bytes()[:100].ljust(journal.stat().st_size, b"\xa5"))


@pytest.mark.parametrize(
    ("harm", "said"), [(lose, "no journal"), (empty, "no run on record"), (corrupt, "damaged")]
)
def test_without_its_journal_recover_gives_no_all_clear(crashed, host_folder, harm, said):
    harm(crashed.journal)
    status, told = recover(crashed.path)
    assert status == 3 and said in told and "integral = 3" in told and "disk space" not in told
    shutil.rmtree(host_folder)  # As on another computer.
    status, told = recover(crashed.path)
    assert status == 1 and "cannot tell" in told and "No restore is open" not in told
    assert tags_of(crashed) == crashed.left


def test_a_setting_that_is_not_the_original_blocks_the_loop_until_it_is_accepted(crashed):
    lose(crashed.journal)
    put_by_hand(crashed, FOUND | {"integral": 2.5})
    assert recover(crashed.path)[0] == 3
    assert recover(crashed.path, "--keep", "TIC101")[0] == 0
    assert bumpless("tune", crashed.path, "TIC101").returncode == 0


def test_check_warns_of_the_missing_integral_action(crashed):
    with on_a_terminal("check", crashed.path) as terminal:
        terminal.exit_status()
    assert "Warning: The loop has no integral action" in terminal.text


def test_keep_closes_the_entry_and_writes_nothing(crashed):
    assert recover(crashed.path, "--keep", "TIC102")[0] == 2
    assert recover(crashed.path, "--keep", "TIC101")[0] == 0
    assert recover(crashed.path) == (0, "No restore is open.")
    assert tags_of(crashed) == crashed.left
    assert "recover accepted" in bumpless("audit", crashed.path).stdout
