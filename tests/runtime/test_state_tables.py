"""Checks the tables of write states and tag owners, and that real runs go through them."""

import pytest

from agent.controller.tags import AUTO
from agent.core.samples import Sample
from agent.runtime.writes import ownership
from agent.runtime.writes.ownership import Owner, TagEvent, TagOwnership
from agent.simulation.plant_file import block_on
from agent.store.database import Database
from agent.store.journal import Change, Journal
from agent.store.runs import Runs
from agent.store.write_states import TRANSITIONS, Write, WriteEvent, WriteState
from tests.harness import heater, on_bench

FOUND = {"sp": 50.0, "gain": 2.0, "integral": 60.0, "derivative": 0.0, "mode": AUTO}
RAISE = {
    WriteEvent.SEND: Write.note_sent,
    WriteEvent.ACKNOWLEDGE: Write.note_acknowledged,
    WriteEvent.REFUSE: Write.note_refused,
    WriteEvent.SHOW: lambda write: write.note_shown(3.0),
    WriteEvent.LIMIT: lambda write: write.note_limited(2.5),
    WriteEvent.CLOSE: Write.close,
}


def paths_to_each_state():
    paths, queue = {WriteState.INTENDED: ()}, [WriteState.INTENDED]
    for state in queue:
        for event, after in TRANSITIONS[state].items():
            if after not in paths:
                paths[after] = (*paths[state], event)
                queue.append(after)
    return paths


def write_in(state):
    write = Write("gain", 2.0, 3.0)
    for event in paths_to_each_state()[state]:
        RAISE[event](write)
    return write


@pytest.mark.parametrize("state", WriteState)
def test_a_write_takes_the_tables_transitions_and_no_others(state):
    for event in WriteEvent:
        write = write_in(state)
        if event in TRANSITIONS[state]:
            RAISE[event](write)
        else:
            with pytest.raises(RuntimeError, match=state.name):
                RAISE[event](write)
        assert write.state is TRANSITIONS[state].get(event, state)


def test_an_unknown_outcome_is_never_closed_and_a_closed_write_never_opens():
    assert write_in(WriteState.UNKNOWN).is_in_flight
    assert not any(write_in(after).settled for after in TRANSITIONS[WriteState.UNKNOWN].values())
    for state in (state for state in WriteState if write_in(state).settled):
        assert all(write_in(after).settled for after in TRANSITIONS[state].values())


@pytest.mark.parametrize("state", WriteState)
def test_the_journal_gives_back_each_state_or_a_more_cautious_one(tmp_path, state):
    database = Database(tmp_path, durable=False)
    journal, change = Journal(database), Change("run", "TIC101", "here", "test", FOUND)
    Runs(database).start("run", "TIC101", "here", "auto")
    journal.open(change)
    journal.record_intent(change, write := write_in(state))
    journal.record_outcomes(change, [write])
    (loaded,) = journal.open_changes()[0].writes
    merged = {
        WriteState.INTENDED: WriteState.UNKNOWN,
        WriteState.ACKNOWLEDGED: WriteState.UNKNOWN,
        WriteState.LIMITED: WriteState.CONFIRMED,
    }
    assert (loaded.state, loaded.read_back) == (merged.get(state, state), write.read_back)


def test_the_writes_of_a_test_take_the_usual_path(tmp_path, monkeypatch):
    paths, on = {}, Write._on

    def note(write, event):
        on(write, event)
        paths.setdefault(write, []).append(write.state.name)

    monkeypatch.setattr(Write, "_on", note)
    on_bench(tmp_path, lambda bench: bench.tune())
    usual = ["UNKNOWN", "ACKNOWLEDGED", "CONFIRMED", "SETTLED"]
    assert usual in paths.values() and all(p in (usual, usual[:3]) for p in paths.values())


class GainStory:
    """Feeds readings and writes of the gain to a `TagOwnership`."""

    def __init__(self, **journalled):
        plant = heater()
        self.change = Change("run", "TIC101", "here", "test", FOUND, **journalled)
        self.tags = TagOwnership(block_on(None, plant, plant.loop()), self.change, lambda _: None)
        self._time_s = 0.0

    def send(self, value, *, is_answered=True):
        self.tags.add(write := Write("gain", self.tags.held["gain"], value))
        write.note_sent()
        if is_answered:
            self.tags.note_acknowledged(write)

    def read(self, gain):
        self._time_s += 10
        values = FOUND | {"gain": gain, "pv": 50.0, "op": 40.0}
        self.tags.observe(Sample(self._time_s, values, {}, values))
        return self.tags.owner("gain"), self.tags.target("gain")


def test_every_owner_has_a_transition_for_every_event():
    assert {owner: set(row) for owner, row in ownership.TRANSITIONS.items()} == {
        owner: set(TagEvent) for owner in Owner
    }


def test_a_late_write_displaces_an_operators_value_which_stays_the_target():
    story = GainStory()
    story.send(3.0, is_answered=False)
    assert story.read(2.0) == (Owner.AGENT, 2.0) and not story.tags.pending_stop
    assert story.read(7.0) == (Owner.OPERATOR, 7.0) and story.tags.pending_stop.reason == "takeover"
    assert story.read(3.0) == (Owner.DISPLACED, 7.0)
    assert story.read(8.0) == (Owner.OPERATOR, 8.0)


def test_a_value_of_ours_that_comes_back_cancels_the_one_between():
    story = GainStory()
    story.send(3.0)
    assert story.read(3.0) == story.read(3.0) == (Owner.AGENT, 2.0)
    assert story.read(7.0) == (Owner.OPERATOR, 7.0)
    assert story.read(3.0) == (Owner.AGENT, 2.0) and not story.change.operator_values


def test_a_value_that_may_be_a_clamp_is_left_and_marked_unclear():
    story = GainStory()
    story.send(3.0)
    assert story.read(2.5) == (Owner.OPERATOR, 2.5) and story.tags.unclear == {"gain": 2.5}


def test_after_a_crash_an_operators_value_is_judged_afresh():
    story = GainStory(operator_values={"gain": 7.0})
    assert story.tags.owner("gain") is Owner.DISPLACED
    assert story.read(9.0) == (Owner.OPERATOR, 9.0)
