"""Rivals for what a recording cannot show, and a live test would make another move to see."""

import math
from dataclasses import replace

import numpy as np

from agent.analysis.sampling import Sampling
from agent.analysis.segment_fits import SegmentFit
from agent.core.findings import Findings
from agent.core.recording import MoveKind
from agent.identification.acceptance import TYPICAL_BACKLASH
from agent.identification.record import FitRecord
from agent.lti.model import Model
from agent.signals.smoothing import thin

# Factors on the gain: what takes Ms only from 1.7 to about 2, and the most that is allowed for.
_BEARABLE, _MOST_FOR_PLAY = 1.2, 3.0
_TELLING_PLAY = 1.1
# Of the output's whole movement.
_TURN, _POINTS_OF_A_PATH = 0.35, 100
# Of the first harmonic: a third that is weaker says little of the plant.
_FAINT_OVERTONE = 0.25
# The steepest plant that a cycle may hide has a lag of this many radians of it.
_HIDDEN_LAG = 1.3


def with_blind_spots(
    findings: Findings, episode: SegmentFit, sampling: Sampling, op_span: float
) -> Findings:
    model = episode.identity.model
    # The output may have moved at any time since the row before.
    later = model.delayed(sampling.stored_s - sampling.sample_s / 2)
    findings = _rivalled(findings, later)
    return _for_a_cycle_alone(_for_play(findings, episode, op_span), episode)


def _rivalled(findings: Findings, rival: Model) -> Findings:
    return replace(findings, uncertainty_set=(*findings.uncertainty_set, rival))


def _for_play(findings: Findings, episode: SegmentFit, op_span: float) -> Findings:
    """Play takes the same off every move. Only an output that turns back can show it."""
    identity = episode.identity
    play, moved = TYPICAL_BACKLASH * op_span, float(np.ptp(identity.record.op))
    if _turns_back(identity.record) and not episode.window.warm_up:
        play = min(play, identity.undetected_backlash)
    factor = moved / max(moved - play, moved / _MOST_FOR_PLAY) / _BEARABLE
    if factor <= 1:
        return findings
    findings = _rivalled(findings, identity.model.scaled(factor))
    if factor < _TELLING_PLAY:
        return findings
    return findings.warned(
        f"The output moved by only {moved:.2g}, of a range taken as {op_span:g}. A little play in "
        "a valve would hide much of the plant's gain, so the settings allow for that."
    )


def _turns_back(record: FitRecord) -> bool:
    """By more than its noise does."""
    op = thin(record.sample_times_s, record.op, _POINTS_OF_A_PATH)[1]
    falls, rises = np.maximum.accumulate(op) - op, op - np.minimum.accumulate(op)
    return bool(min(falls.max(), rises.max()) > _TURN * np.ptp(op))


def _for_a_cycle_alone(findings: Findings, episode: SegmentFit) -> Findings:
    """A steady cycle shows one frequency. Below it, the plant may lag as an integrator does."""
    window, model = episode.window, episode.identity.model
    if not window.warm_up or any(move.kind is not MoveKind.RELAY for move in window.moves[1:-1]):
        return findings
    omega = math.pi * len(window.moves) / float(np.ptp(episode.identity.record.time_s))
    first, third = model.at(omega * np.array([1.0, 3.0]))
    if abs(third) > _FAINT_OVERTONE * abs(first):
        return findings
    steep = Model((1.0,), (_HIDDEN_LAG / omega, 1.0, 0.0), 0.0)
    left = complex(first / steep.at(np.array([omega]))[0])
    rival = steep.scaled(abs(left)).delayed(-float(np.angle(left)) / omega)
    return _rivalled(findings, rival).warned(
        "A steady cycle shows the plant at one frequency only, so the integral action is cautious. "
        "A recording that starts before the relay does would show more."
    )
