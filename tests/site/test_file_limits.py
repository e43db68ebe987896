"""Absurd site, plant and profile files are refused, with the name of the limit."""

import os
import re
import threading
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agent.cli.app import app
from agent.simulation.plant_file import PlantFile
from agent.site import profile_files, toml_file
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named
from agent.site.toml_file import FileError, read_tables

CONFIG = Path(__file__).parents[2] / "config"
SITE, PLANT = (
    re.sub(r" *#.*", "", (CONFIG / name).read_text()) for name in ("site-modbus.toml", "plant.toml")
)
FAULT = '[[faults]]\nkind = "lost-read"\n'
READERS = {
    "site": SiteFile.load,
    "plant": PlantFile.read,
    "profile": lambda path: profile_named(str(path)),
}
ABSURD = {
    "nested lists": (lambda: "a = " + "[" * 5000, "line 1 nests more than the limit of 16"),
    "nested tables": (lambda: "\na = " + "{b=" * 5000, "line 2 nests more than the limit of 16"),
    "a dotted key": (lambda: "a." * 3000 + "b = 1", "limit of 16 parts"),
    "a dotted header": (lambda: "[" + '"a" . ' * 3000 + "b]", "limit of 16 parts"),
    "a long number": (lambda: "a = " + "9" * 5000, "limit of 200 characters"),
    "a long hex number": (lambda: "a = 0x" + "f_f" * 5000, "limit of 200 characters"),
    "a long quoted key": (lambda: f'"{"a" * 201}" = 1', "limit of 200 characters"),
    "a long text": (lambda: f'a = "{"x" * 5001}"', "a: has 5,001 characters, and the limit is"),
    "a long list": (lambda: f"a = {[1] * 1001}", "a: has 1,001 entries, and the limit is 1,000"),
    "many keys": (lambda: "".join(f"a{n}=1\n" for n in range(201)), "the limit is 200"),
    "many lines": (lambda: "\n" * 500_001, "limit of 500,000 lines"),
    "many values": (lambda: "a = [" + "1," * 500_001 + "]", "limit of 500,000 values"),
    "many tables": (lambda: "[[a.b]]\n" * 70_000, "limit of 200,000 tables"),
    "many bytes": (lambda: " " * 10_000_001, "limit of 10 MB"),
    "a huge number": (lambda: "[[a]]\nb = [0, 1e308]", "a[1].b: 1e+308 is outside the limits"),
    "a tiny number": (lambda: "a = -5e-324", "outside the limits of 1e-40 to 1e+40"),
    "a long time": (lambda: "a.b_s = 1e11", "a.b_s: 1e+11 is over the limit of 1e+10 s"),
    "a NUL": (lambda: 'agent.state_dir = "\\u0000"', "agent.state_dir: holds a NUL"),
}


def saved(folder, text, name="my.toml"):
    (folder / name).write_text(text)
    return folder / name


def refusal(read, path):
    with pytest.raises(FileError) as error:
        read(path)
    return str(error.value)


def with_keys(text, **keys):
    for key, value in keys.items():
        text, count = re.subn(rf"(?m)^{key} = .*", f"{key} = {value}", text)
        assert count == 1
    return text


def site_of(loops, text=SITE):
    head, name, rest = text.partition("[loops.TIC101]")
    return head + "".join((name + rest).replace("TIC101", f"L{n}") for n in range(loops))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("case", ABSURD)
def test_any_kind_of_file_is_held_to_the_limits(tmp_path, case, reader):
    text, expected = ABSURD[case]
    assert expected in refusal(READERS[reader], saved(tmp_path, text()))


@pytest.mark.parametrize(
    ("keys", "more", "expected"),
    [
        ({"delay_s": 1e9}, "", "plant.delay_s: 1e+09 s is over the limit of 100,000 scans"),
        ({"scan_s": 1e-9}, "", "controller.scan_s: 1e-09 s is under the limit of 0.001 s"),
        ({"num": [1e-9], "max_duration_s": 1e12}, "", "1e+12 is over the limit of 1e+10 s"),
        ({"max_duration_s": 1e6}, "", "the limit of 2,000,000 scans. Lower it to 500000"),
        ({"kc": "1\ndead_time_s = 1e9"}, "", "dead_time_s: 1e+09 s is over the limit of 100,000"),
        ({"den": [1.0] * 52}, "", "plant.den: is of order 51, and the limit is 50"),
        ({"den": [1e-30, 1.0]}, "", "a time constant under the limit of 1e-09 scans"),
        ({"den": [1e-4, -1.0]}, "", "an unstable time constant under the limit of 0.1 scans"),
        ({}, FAULT * 1001, "faults: has 1,001 entries, and the limit is 1,000"),
        ({}, (FAULT + "every_s = 0.1\n") * 6, "108,000 times in max_duration_s, and the limit"),
    ],
    ids=range(10),
)
def test_a_plant_that_cannot_be_simulated_is_refused(tmp_path, keys, more, expected):
    path = saved(tmp_path, with_keys(PLANT, **keys) + more)
    assert expected in refusal(PlantFile.read, path)


@pytest.mark.parametrize("command", ["simulate", "plc", "check", "recover", "profiles"])
def test_a_command_refuses_without_a_traceback(tmp_path, command):
    result = CliRunner().invoke(app, [command, str(saved(tmp_path, "a = " + "[" * 5000))])
    assert result.exit_code == 2 and "the limit of 16" in " ".join(result.output.split())


def test_a_site_cannot_sample_faster_than_the_limit(tmp_path):
    path = saved(tmp_path, with_keys(SITE, sample_time_s=1e-9))
    assert "sample_time_s: 1e-09 s is under the limit of 0.001 s" in refusal(SiteFile.load, path)


def test_an_example_with_a_filter_of_0_is_refused(tmp_path):
    text = 'extends = "generic-ideal"\n[example]\npv_range = [0, 100]\nnative = { gain = 1 }\n'
    path = saved(tmp_path, text + "settings = { kc = 1, ti_s = 9, td_s = 1, n = 0 }")
    assert "example: has an n that is not above 0" in refusal(READERS["profile"], path)


def test_a_flood_of_errors_is_cut_short(tmp_path):
    path = saved(tmp_path, SITE + "".join(f"[loops.L{n}]\n" for n in range(300)))
    *listed, last = refusal(SiteFile.load, path).splitlines()
    assert len(listed) == 200 and "more errors than the limit of 200" in last


def test_a_profile_is_read_once_for_all_its_loops(tmp_path, monkeypatch):
    own, read = saved(tmp_path, 'extends = "generic-ideal"', "own.toml"), []
    monkeypatch.setattr(
        profile_files, "read_tables", lambda path, **_: read.append(path) or read_tables(path)
    )
    SiteFile.load(saved(tmp_path, site_of(5, with_keys(SITE, profile='"own.toml"'))))
    assert read.count(own.resolve()) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs a FIFO")
def test_a_pipe_is_read_if_it_ends_and_refused_if_it_does_not(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe.toml")
    threading.Thread(target=pipe.write_text, args=[PLANT], daemon=True).start()
    assert PlantFile.read(pipe).plant.delay_s == 3
    monkeypatch.setattr(toml_file, "MAX_WAIT_S", 0.05)
    assert "did not end within the limit" in refusal(PlantFile.read, pipe)
    pipe.write_text("")  # Ends the reader that was left behind.


def test_what_stands_in_texts_and_comments_does_not_count(tmp_path):
    odd = "[{." * 20 + "9" * 300
    text = (
        f"# it's \"{odd}\n"
        f'a = "\\"# {odd}"  # {odd}\n'
        f"b = 'C:\\{odd}\\'\n"
        f'c = """\n""{odd}\\"""\\\n{odd}""""\n'
        f"d = '''\n''{odd}''''\n"
        f"e = {[0.5] * 40}\n"
    )
    assert read_tables(saved(tmp_path, text)) == tomllib.loads(text)
    assert "line 10 nests" in refusal(read_tables, saved(tmp_path, f"{text}f = {'[' * 17}"))


@pytest.mark.slow
def test_a_site_of_thousands_of_loops_is_within_the_limits(tmp_path):
    assert len(SiteFile.load(saved(tmp_path, site_of(5000))).site.loops) == 5000
