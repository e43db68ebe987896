import codecs
import json
import re
from pathlib import Path

import pytest

from agent.simulation.plant_file import PlantFile
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named, shipped_names
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Site
from agent.site.toml_file import FileError

CONFIG = Path(__file__).parents[2] / "config"
PROFILES = sorted((CONFIG.parent / "agent" / "site" / "profiles").glob("*.toml"))
MODBUS, OPCUA, PLANT = (
    (CONFIG / name).read_text() for name in ("site-modbus.toml", "site-opcua.toml", "plant.toml")
)


def problems(tmp_path, text, edits, read=SiteFile.load):
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new, 1)
    path = tmp_path / "my.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(FileError) as error:
        read(path)
    lines = str(error.value).splitlines()
    assert all(line.startswith(f"{path}: ") for line in lines)
    return [line.removeprefix(f"{path}: ") for line in lines]


def test_all_problems_come_at_once(tmp_path):
    edits = {
        "max_step": "max_stpe",
        "pv = [35, 65]": "pv = [35, 165]",
        "op = [5, 95]": "op = [95, 5]",
        "port = 5020": 'port = "5020"',
        "register = 2,": "register = 1,",
        'action = "reverse"': "",
    }
    found = dict(line.split(": ", 1) for line in problems(tmp_path, MODBUS, edits))
    assert set(found) == {
        "connections.plc.port",
        "loops.TIC101.action",
        "loops.TIC101.limits.op",
        "loops.TIC101.limits.pv",
        "loops.TIC101.limits.max_step",
        "loops.TIC101.limits.max_stpe",
        "loops.TIC101.tags.sp",
    }
    assert "Change it to max_step" in found["loops.TIC101.limits.max_stpe"]


@pytest.mark.parametrize(
    ("text", "old", "new", "expected"),
    [
        (MODBUS, "max_step = 5", "max_step = 50", r"limits.max_step: 50 is more than the 30"),
        (OPCUA, "# arm =", "arm =", r"tags.heartbeat: is missing, and the watchdog needs it"),
        (MODBUS, "# integral = [0.1", "integral = [-1", r"limits.integral: starts at -1"),
        (MODBUS, "# integral = [0.1, 3276]", "gain = 5", r"limits.gain: must be a list"),
        (MODBUS, "# permissive = { register = 15", "permissive = { register = 14", "overlaps mode"),
        (MODBUS, "max_step = 5", "max_step = 0", r"max_step: must be greater than 0, not 0"),
        (MODBUS, "max_step = 5", "max_step = nan", r"max_step: must be a finite number"),
        (MODBUS, "max_step = 5", "max_step = true", r"max_step: must be a number"),
        (MODBUS, "max_step = 5", "max_step = 2,5", r"not valid TOML.*line \d+"),
        (MODBUS, "max_step = 5", "max_step =\u00a05", r"Retype the no-break space"),
        (MODBUS, '"state"', '""', r"state_dir: must be some text"),
        (MODBUS, "= 1800", "= 5", r"max_duration_s: 5 s is under 60 samples.*at least 15"),
        (MODBUS, "pv = [35, 65]", "pv = [35]", r"limits.pv: .*\[low, high\]"),
        (MODBUS, "pv = [35, 65]", "pv = [35, 50, 65]", r"limits.pv: .*\[low, high\]"),
        (MODBUS, "pv = [35, 65]", "pv = 35", r"limits.pv: must be a list"),
        (MODBUS, '"modbus-tcp"', '"profinet"', r'plc.protocol: "profinet" is unknown.*"opcua"'),
        (MODBUS, 'protocol = "modbus-tcp"', "", r"plc.protocol: is missing"),
        (MODBUS, "device_id", "unit", r"plc.unit: is not a known key.*device_id"),
        (MODBUS, '"big" ', '"middle"', r"word_order: must be 'big', 'little'"),
        (MODBUS, 'connection = "plc"', 'connection = "dcs"', r'"dcs" is not defined.*one of: plc'),
        (MODBUS, '"generic-ideal"', '"s7"', r'profile: "s7" is no known profile'),
        (MODBUS, "register = 6,", "regster = 6,", r"tags.gain.regster: .*Change it to register"),
        (MODBUS, '6, type = "float32"', '6, type = "int8"', r"gain.type: must be 'float32'"),
        (MODBUS, '{ register = 0, type = "float32" }', '"ns=2;s=PV"', r"tags.pv: is no register"),
        (MODBUS, '{ register = 0, type = "float32" }', "0", r"tags.pv: .*register = 0"),
        (OPCUA, '"ns=2;s=TIC101.PV"', '"TIC101.PV"', r"tags.pv: is no OPC UA node id"),
        (OPCUA, "TIC101.Integral", "TIC101.Gain", r"tags.integral: is the same node as gain"),
        (OPCUA, "opc.tcp://127", "http://127", r"endpoint: .*opc.tcp://HOST:PORT"),
        (OPCUA, ":4840", ":port", r"endpoint: .*opc.tcp://HOST:PORT"),
        (OPCUA, "//127", "//me:secret@127", r"endpoint: holds a login(?!.*secret)"),
        (OPCUA, "[agent]", "[agnet]", r"agnet: .*Change it to agent"),
        (
            OPCUA,
            "[agent]",
            '[server]\nendpoint = "opc.tcp://plant.example:4850"\ninsecure = true\n[agent]',
            r"server: insecure = true is not allowed",
        ),
    ],
    ids=lambda value: value[:30] if len(value) < 200 else "",
)
def test_a_problem_names_its_key_and_a_remedy(tmp_path, text, old, new, expected):
    assert any(re.search(expected, line) for line in problems(tmp_path, text, {old: new}))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("num = [3.5]", "num = [1, 2, 3]", "plant: num is of higher order"),
        ("den = [23.0, 1.0]", "den = [0]", "plant.den: has no term other than zero"),
        ("noise = 0.1", "nois = 0.1", "sensor.nois: is not a known key. Change it to noise"),
        ("op = [0, 100]", "op = [0, 120]", "limits.op: [0, 120] reaches outside"),
        ("max_op_move = 15", "max_op_move = 0", "limits.max_op_move: "),
        ("max_op_move = 15", "max_op_move = 150", "limits.max_op_move: 150 is more than the"),
    ],
)
def test_plant_file_problems(tmp_path, old, new, expected):
    assert problems(tmp_path, PLANT, {old: new}, PlantFile.read)[0].startswith(expected)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: ("# 20 °C\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace('"reverse"', '"Reverse"').replace("float32", "FLOAT32").encode(),
    ],
)
def test_a_file_as_windows_or_a_person_saves_it(tmp_path, save):
    (tmp_path / "site.toml").write_bytes(save(MODBUS))
    expected = SiteFile.load(CONFIG / "site-modbus.toml").site
    assert SiteFile.load(tmp_path / "site.toml").site == expected


def with_keywords_in_capitals(text, model):
    """Every word that the schema spells out, wherever it is a value."""
    schema = json.dumps(model.model_json_schema())
    listed = re.findall(r'"(?:enum|const)": (\[.*?\]|".*?")', schema)
    words = {*re.findall(r'"(.*?)"', " ".join(listed)), *shipped_names()}
    return re.sub(r'(?<== ")[^"]*', lambda w: w[0].upper() if w[0] in words else w[0], text)


FAULT = '\n[[faults]]\nkind = "clamp"\ntag = "gain"\nfrom_tag = "sp"\nrange = [0, 1]\n'
PLANT_OF_WORDS = FAULT + PLANT.replace(
    "[controller]", '[controller]\nblock = "generic-series"\nmode = "manual"\np_on = "pv"'
)


@pytest.mark.parametrize(
    ("text", "model", "read"),
    [
        (MODBUS, Site, lambda path: SiteFile.load(path).site),
        (OPCUA, Site, lambda path: SiteFile.load(path).site),
        (PLANT_OF_WORDS, PlantFile, PlantFile.read),
        *(
            (path.read_text("utf-8"), ProfileSpec, lambda path: profile_named(str(path)))
            for path in PROFILES
        ),
    ],
    ids=["modbus", "opcua", "plant", *(path.stem for path in PROFILES)],
)
def test_every_fixed_word_in_any_letter_case(tmp_path, text, model, read):
    path = tmp_path / "my.toml"
    path.write_text(text, encoding="utf-8")
    expected, shouted = read(path), with_keywords_in_capitals(text, model)
    path.write_text(shouted, encoding="utf-8")
    assert shouted != text
    assert repr(read(path)).lower() == repr(expected).lower()


def test_a_tag_that_is_named_like_a_fixed_word_keeps_its_case(tmp_path):
    path = tmp_path / "my.toml"
    path.write_text('extends = "generic-ideal"\n[members]\naction = ".Direct"\n')
    assert profile_named(str(path)).members["action"] == ".Direct"


def test_a_code_fence_is_named(tmp_path):
    assert "Delete the line with ```" in problems(tmp_path, f"```toml\n{MODBUS}```\n", {})[0]


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "site.toml").write_bytes(MODBUS.replace('"state"', '"état"').encode("cp1252"))
    with pytest.raises(FileError, match="line 5 is not UTF-8"):
        SiteFile.load(tmp_path / "site.toml")


def test_the_state_folder_starts_at_the_file_and_a_loopback_server_may_be_insecure(tmp_path):
    server = '[server]\nendpoint = "opc.tcp://127.0.0.1:4850"\ninsecure = true\n'
    (tmp_path / "site.toml").write_text(server + MODBUS)
    assert SiteFile.load(tmp_path / "site.toml").state_dir == tmp_path.resolve() / "state"
