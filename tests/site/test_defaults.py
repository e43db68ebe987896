"""The site file's `[defaults]`, and the labels of a loop."""

import pytest

from agent.site.loader import SiteFile
from agent.site.loop_setup import setup_in, setup_text
from agent.site.toml_file import FileError

CONNECTIONS = """
[connections.dcs]
protocol = "opcua"
endpoint = "opc.tcp://127.0.0.1:4840"
[connections.line]
protocol = "modbus-tcp"
host = "127.0.0.1"
"""
DEFAULTS = """
[defaults]
connection = "dcs"
profile = "siemens-pid-compact"
action = "Reverse"
sample_time_s = 1
pv_range = [0, 100]
op_range = [0, 100]
limits = { pv = [30, 70], op = [5, 95], max_step = 5, max_duration_s = 600 }
"""
PANEL = 'connection = "line"\nprofile = "eurotherm-3200"\n'


def loop(name, *keys):
    return "\n".join((f'[loops."{name}"]', f'node_prefix = "ns=3;s={name}."', *keys, ""))


@pytest.fixture
def load(tmp_path):
    def load(*parts, read=SiteFile.load):
        (tmp_path / "site.toml").write_text(CONNECTIONS + "\n".join(parts), encoding="utf-8")
        return read(tmp_path / "site.toml").site.loops

    return load


@pytest.fixture
def problems(load):
    def problems(*parts):
        with pytest.raises(FileError) as error:
            load(*parts)
        return [line.partition(".toml: ")[2] for line in str(error.value).splitlines()]

    return problems


def test_a_loop_inherits_every_key_and_its_own_win(load):
    loops = load(DEFAULTS, loop("A"), loop("B", 'action = "direct"', "limits.max_step = 2"))
    assert (loops["A"].action, loops["A"].limits.max_step) == ("reverse", 5)
    assert (loops["B"].action, loops["B"].limits.max_step) == ("direct", 2)
    assert loops["B"].limits.pv == (30, 70) and loops["B"].tags.op == 'ns=3;s=B."Output"'


def test_an_inherited_loop_is_the_same_as_one_written_out(load):
    inherited = load(DEFAULTS, loop("A"))["A"]
    assert inherited == load(loop("A", DEFAULTS.replace("[defaults]", "")))["A"]
    assert setup_in(setup_text(inherited)).loop.limits == inherited.limits


def test_a_default_wins_over_the_profile(load):
    loops = load(DEFAULTS, 'derivative_on = "pv"', loop("A"), loop("B", 'derivative_on = "error"'))
    assert [each.derivative_on for each in loops.values()] == ["pv", "error"]


def test_a_default_profile_is_found_beside_the_site_file(load, tmp_path):
    (tmp_path / "ours.toml").write_text('extends = "siemens-fb41"')
    loops = load(DEFAULTS.replace("siemens-pid-compact", "ours.toml"), loop("A"))
    assert loops["A"].profile.name == "ours.toml"


def test_false_drops_a_tag_of_the_defaults_or_of_the_profile(load):
    tags = 'tags = { permissive = "i=7", inverted = false }'
    own = 'tags = { permissive = false, inverted = "i=8" }'
    first, second = (
        e.tags.named() for e in load(DEFAULTS, tags, loop("A"), loop("B", own)).values()
    )
    assert first["permissive"] == "i=7" and "inverted" not in first
    assert second["inverted"] == "i=8" and "permissive" not in second


@pytest.mark.parametrize(
    ("default", "own", "expected"),
    [
        ('{ type = "int16", scale = 0.01 }', "{ register = 500 }", (500, "int16", 0.01)),
        ('{ register = 500, type = "int16" }', "{ register = 501 }", (501, "int16", 1)),
        (
            '{ register = 500, type = "int16", scale = 0.01 }',
            '{ address = 40601, type = "float32" }',
            (600, "float32", 1),
        ),
    ],
)
def test_a_tag_is_merged_unless_it_is_addressed_in_another_way(load, default, own, expected):
    loops = load(DEFAULTS, f"tags.pv = {default}", "[loops.A]", PANEL, f"tags.pv = {own}")
    pv = loops["A"].tags.pv
    assert (pv.on_the_wire().address, pv.type, pv.scale) == expected


def test_a_default_that_a_profile_has_no_use_for_is_not_inherited(load):
    loops = load(DEFAULTS, "decimals = 2", loop("A"), "[loops.B]", PANEL)
    assert (loops["A"].decimals, loops["B"].decimals) == (None, 2)


@pytest.mark.parametrize("loops", [0, 3, 300])
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("max_step", "max_stpe", "defaults.limits.max_stpe: is not a known key. Change it to max_"),
        ('"Reverse"', '"up"', "defaults.action: must be 'reverse' or 'direct'"),
        ("[30, 70]", "[30]", "defaults.limits.pv: [30] will not do"),
        ('"dcs"', '"plc"', 'defaults.connection: "plc" is not defined'),
        ("siemens-pid-compact", "s7", 'defaults.profile: "s7" is no known profile'),
        ("action", "tags.pv.regster = 1\naction", "defaults.tags.pv.regster: is not a known key"),
    ],
)
def test_a_wrong_default_is_reported_once(problems, loops, old, new, expected):
    (line,) = problems(DEFAULTS.replace(old, new), *(loop(f"L{n}") for n in range(loops)))
    assert line.startswith(expected)


def test_a_wrong_default_is_reported_though_every_loop_overrides_it(problems):
    (line,) = problems(DEFAULTS, "probation_s = -1", loop("A", "probation_s = 60"))
    assert line.startswith("defaults.probation_s: must be greater than 0")


def test_a_wrong_default_does_not_hide_a_problem_outside_the_loops(problems):
    found = problems(DEFAULTS, "colour = 1", loop("A"), "[http]", "port = 0")
    assert {line.partition(":")[0] for line in found} == {"defaults.colour", "http.port"}


def test_a_default_that_does_not_suit_some_loops_is_reported_once(problems):
    narrow = (loop(f"U1.L{n}", "pv_range = [0, 50]") for n in range(300))
    own = loop("Z", "limits.pv = [0, 200]")
    inherited, written = problems(DEFAULTS, loop("A"), *narrow, own)
    assert inherited.startswith("defaults.limits.pv: in loop U1.L0, [30, 70] reaches outside")
    assert written.startswith("loops.Z.limits.pv: [0, 200] reaches outside")


def test_a_default_tag_that_the_profile_does_not_know_is_reported_once(problems):
    (line,) = problems(DEFAULTS, 'tags.permisive = "i=7"', loop("A"), loop("B"))
    assert line.startswith("defaults.tags.permisive:") and "Change it to permissive" in line


def test_a_key_that_neither_gives_is_missing_from_the_loop(problems):
    (line,) = problems(DEFAULTS.replace('action = "Reverse"', ""), loop("A"))
    assert line.startswith("loops.A.action: is missing")


def test_defaults_must_be_a_table(problems):
    assert "defaults: must be a table" in problems("[[defaults]]", loop("A"))[0]


def test_a_file_without_loops(load, problems):
    assert problems(DEFAULTS) == ["loops: is missing. Add at least one [loops.NAME] table."]
    assert load(DEFAULTS, "half_written = 1", read=SiteFile.load_without_loops) == {}


def test_labels(load):
    keys = 'description = " Surge drum level "', 'units = "m³/h"', 'type = "Surge-Level"'
    found = load(DEFAULTS, 'area = "Unit 100"', loop("A", *keys))["A"]
    labels = found.description, found.units, found.area, found.type
    assert labels == ("Surge drum level", "m³/h", "Unit 100", "surge-level")


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (f'description = "{"x" * 201}"', "description: has 201 characters, and the limit is 200"),
        (f'units = "{"x" * 33}"', "units: has 33 characters, and the limit is 32"),
        (r'description = "one\ntwo"', "description: holds a line break or control character"),
        (r'area = "\u001b[2J"', "area: holds a line break or control character (U+001B)"),
        ("area = 100", "area: must be text in quotes, not 100"),
        ('type = "ph"', "type: must be 'flow', 'pressure', 'level', 'surge-level'"),
    ],
    ids=range(6),
)
def test_a_wrong_label_names_its_key_and_a_remedy(problems, key, expected):
    (line,) = problems(DEFAULTS, loop("A", key))
    assert line.startswith(f"loops.A.{expected}")
