"""The `master` keys of a site file."""

import pytest

from agent.site.cascades import CascadeTree
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from tests.site.test_defaults import CONNECTIONS, DEFAULTS, loop


def loaded(folder, masters, defaults=""):
    loops = (loop(name, f'master = "{to}"' if to else "") for name, to in masters.items())
    (folder / "site.toml").write_text("\n".join((CONNECTIONS, DEFAULTS, defaults, *loops)))
    return SiteFile.load(folder / "site.toml").site.loops


def problems(*site):
    with pytest.raises(FileError) as error:
        loaded(*site)
    return [line.partition(".toml: ")[2] for line in str(error.value).splitlines()]


@pytest.mark.parametrize(
    ("masters", "expected"),
    [
        (
            {"TIC101": None, "TIC102": "tic101"},
            'loops.TIC102.master: "tic101" is no loop of this file. Change it to "TIC101", or add',
        ),
        ({"TIC102": "TIC103"}, '"TIC103" is no loop of this file. Add [loops.TIC103]'),
        ({"A": "A"}, "loops.A.master: names the loop itself."),
        ({"A": "B", "B": "A"}, "loops.A.master: makes a circle: A follows B, which follows A."),
        (
            {"A": "B", "B": "C", "C": "D", "D": "B"},
            "loops.B.master: makes a circle: B follows C, which follows D, which follows B.",
        ),
        ({f"L{n}": n and f"L{n - 1}" for n in range(11)}, "L10.master: makes a cascade of more"),
    ],
)
def test_a_wrong_master_is_reported_once(tmp_path, masters, expected):
    (problem,) = problems(tmp_path, masters)
    assert expected in problem


def test_a_circle_too_long_to_follow_is_still_refused(tmp_path):
    assert problems(tmp_path, {f"L{n}": f"L{(n + 1) % 30}" for n in range(30)})


def test_a_default_master_is_that_of_every_other_loop(tmp_path):
    loops = loaded(tmp_path, {"TIC1": None, "FIC2": None, "FIC3": None}, 'master = "TIC1"')
    assert [each.master for each in loops.values()] == [None, "TIC1", "TIC1"]


def test_an_unknown_default_master_is_reported_at_the_default(tmp_path):
    (problem,) = problems(tmp_path, {"FIC2": None, "FIC3": None}, 'master = "TIC1"')
    assert problem.startswith('defaults.master: in loop FIC2, "TIC1" is no loop')


def test_a_cascade_may_branch_and_have_three_levels(tmp_path):
    tree = CascadeTree(loaded(tmp_path, {"F": "T", "T": "A", "A": None, "P": "A", "X": None}))
    assert (tree.masters_of("F"), tree.slaves_of("A")) == (["T", "A"], ["T", "F", "P"])
    assert (tree.relatives_of("T"), tree.relatives_of("X")) == (["A", "F"], [])
