"""Profiles in a site file, profiles of one's own, and `bumpless profiles`."""

import json
import re
import textwrap
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agent.cli.app import app
from agent.controller.profile import Profile
from agent.lti.settings import Settings
from agent.presentation.profile_facts import loop_lines
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named, shipped_names
from agent.site.toml_file import FileError


def example_in(page):
    """Returns the first TOML example on a page of the manual."""
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    return textwrap.dedent(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0])


OVEN, OWN = example_in("reference/site-file.md"), example_in("how-to/extend.md")
MODBUS = '[connections.{}]\nprotocol = "modbus-tcp"\nhost = "127.0.0.1"\n'
OPCUA = '[connections.{}]\nprotocol = "opcua"\nendpoint = "opc.tcp://127.0.0.1:4840"\n'


def site_with(tmp_path, name, *more, connection=None):
    spec = profile_named(name if name in shipped_names() else "generic-ideal")
    connection = connection or (MODBUS if spec.registers else OPCUA)
    lines = (connection.format("plc"), *loop_lines(spec, f'"{name}"'), *more)
    (tmp_path / "site.toml").write_text("\n".join(lines))
    return SiteFile.load(tmp_path / "site.toml").loop("TIC101")


def bumpless(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.mark.parametrize("name", shipped_names())
def test_the_lines_that_are_shown_for_a_profile_make_a_loop(tmp_path, name):
    shown = bumpless("profiles", name)
    assert shown.exit_code == 0 and "has met real hardware" in shown.output
    assert all(line in shown.output for line in loop_lines(profile_named(name), f'"{name}"'))
    loop = site_with(tmp_path, name)
    assert loop.profile.needed_tags <= loop.tags.named().keys()


def test_the_list_has_every_profile():
    listed = json.loads(bumpless("profiles", "--json").output)["profiles"]
    assert [each["name"] for each in listed] == shipped_names()


@pytest.mark.parametrize(("decimals", "scale"), [(0, 1), (1, 0.1), (2, 0.01)])
def test_a_panel_controller_takes_a_few_lines(tmp_path, decimals, scale):
    text = MODBUS.format("line1") + OVEN.replace("decimals = 1", f"decimals = {decimals}")
    (tmp_path / "site.toml").write_text(text)
    tags = SiteFile.load(tmp_path / "site.toml").loop("Oven").tags
    assert (tags.pv.wire_address, tags.pv.scale, tags.op.scale) == (1, pytest.approx(scale), 0.1)


def test_a_tag_of_the_loop_replaces_or_drops_the_profiles(tmp_path):
    own = 'tags.pv = "ns=3;s=TT101"', "tags.inverted = false"
    tags = site_with(tmp_path, "siemens-pid-compact", *own).tags.named()
    assert (tags["pv"], tags["mode"]) == ("ns=3;s=TT101", 'ns=3;s="TIC101"."State"')
    assert "inverted" not in tags


def test_a_profile_of_ones_own_is_found_beside_the_site_file(tmp_path):
    (tmp_path / "ours.toml").write_text(OWN)
    profile = Profile(site_with(tmp_path, "ours.toml"))
    native = profile.to_native(Settings(4.0, 30.0), dict.fromkeys(profile.tags, 1.0))
    assert native == {"gain": 25, "integral": 2, "derivative": 0}
    assert "The profile gives the same" in bumpless("profiles", tmp_path / "ours.toml").output


def test_an_example_that_disagrees_is_shown(tmp_path):
    (tmp_path / "ours.toml").write_text(OWN.replace("repeats/min", "repeats/s"))
    shown = bumpless("profiles", tmp_path / "ours.toml")
    assert shown.exit_code == 1 and "But the profile gives integral = 0.00833" in shown.output


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"generic-ideal"', '"generic"', "extends: .* Did you mean generic-ideal"),
        ('"generic-ideal"', '"ours.toml"', "in a circle"),
        ('"generic-ideal"', '"gone.toml"', "gone.toml"),
        ('"repeats/min"', '"hours"', "integral.unit"),
        ("kind =", "knid =", "gain.knid: .*kind"),
        ('unit = "repeats/min"', 'off = "largest"', "needs a time with a range"),
        ("gain = { kind", 'form = "parallel"\ngain = { kind', "plain, positive gain"),
        ("gain = { kind", 'edges = ["go"]\ngain = { kind', "in no mode's request"),
        ("gain = { kind", 'pv_error_codes = { x = "no" }\ngain = { kind', "no whole number"),
        ("gain = { kind", "modes.auto.state = { mode = 2 }\ngain = { kind", "modes.auto needs"),
        ("ti_s = 120", "ti_s = 0", "needs a kc and a ti_s"),
    ],
)
def test_a_problem_in_a_profile_names_its_file_and_key(tmp_path, old, new, expected):
    assert old in OWN
    (tmp_path / "ours.toml").write_text(OWN.replace(old, new, 1))
    with pytest.raises(FileError, match=f"(?s)loops.TIC101.profile.*{expected}"):
        site_with(tmp_path, "ours.toml")
    shown = bumpless("profiles", tmp_path / "ours.toml")
    assert shown.exit_code == 2 and re.search(expected, shown.output, re.DOTALL)


@pytest.mark.parametrize(
    ("name", "lines", "connection", "expected"),
    [
        ("siemens", [], None, "Did you mean siemens-fb41 or siemens-pid-compact"),
        ("delta-dtb", [], OPCUA, "is a Modbus device"),
        ("delta-dtb", ["decimals = 1"], None, "decimals: means nothing"),
        ("siemens-fb41", ["leave_cascade = true"], None, "leave_cascade: means nothing"),
        ("siemens-fb41", ["tags.integral_hold = false"], None, r"is missing.*INT_HOLD"),
        ("codesys-pid", ['tags.arm = "i=1"', 'tags.heartbeat = "i=2"'], None, "cannot restore"),
        ("generic-ideal", ['tags.mode_request = "i=1"'], None, "tags.mode_request"),
    ],
)
def test_a_loop_that_does_not_fit_its_profile(tmp_path, name, lines, connection, expected):
    with pytest.raises(FileError, match=expected):
        site_with(tmp_path, name, *lines, connection=connection)


def test_a_plant_file_can_try_another_profile(tmp_path):
    plant = (Path(__file__).parents[2] / "config" / "plant.toml").read_text()
    (tmp_path / "ours.toml").write_text(OWN)
    (tmp_path / "plant.toml").write_text('profile = "ours.toml"\n' + plant)
    shown = bumpless("simulate", tmp_path / "plant.toml", "--json")
    assert json.loads(shown.stdout)["reason"] == "wrong-profile"
