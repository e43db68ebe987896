"""Gives a DeltaV pressure loop of 0 to 10 bar, whose GAIN is a tenth of Kc, and a proposal."""

from agent.core.comparison import compared
from agent.core.features import Features
from agent.core.reasons import Outcome
from agent.core.results import Measurement, OldSettings, Proposal, Result
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from tests.harness import heater

DELTAV = (
    heater(controller={"block": "emerson-deltav"})
    .loop()
    .model_copy(update={"pv_range": (0.0, 10.0), "units": "bar"})
)
_MODEL, _OLD, _NEW = Model((0.1,), (8.0, 1.0), 3.0), Settings(3.0, 60.0), Settings(12.0, 6.7254)
PROPOSED = Result(
    loop="PIC101",
    method="overshoot",
    outcome=Outcome.PROPOSED,
    old=OldSettings(_OLD, {"gain": 0.3, "integral": 60.0, "derivative": 0.0}),
    measurement=Measurement(Features(15.0, 0.3, 9.0, 0.6), _MODEL),
    proposal=Proposal(
        _NEW,
        {"gain": 1.2, "integral": 6.7254, "derivative": 0.0},
        predicted=compared(*(predict(_MODEL.sampled_every(0.25), x, 0, 1) for x in (_OLD, _NEW))),
    ),
)
