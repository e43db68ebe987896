"""What a user can ask for, and which of it goes together."""

from dataclasses import dataclass, replace
from enum import StrEnum

from agent.core.reasons import Reason, Stop

KAPPA_MS = (1.2, 1.3, 1.4, 2.0)
MS_RANGE = (1.1, 3.0)
# "normal" is the rule's own default.
MS_WORDS = {"smooth": 1.3, "normal": None, "fast": 2.0}


class Method(StrEnum):
    AUTO = "auto"
    OVERSHOOT = "overshoot"
    GOOD_GAIN = "good-gain"
    RELAY = "relay"
    KAPPA = "kappa"
    STEP = "step"

    @property
    def drives_the_output(self) -> bool:
        return self in (Method.RELAY, Method.KAPPA, Method.STEP)

    @property
    def fits_every_sample(self) -> bool:
        return self in (Method.AUTO, Method.STEP)


class Rule(StrEnum):
    OPTIMAL = "optimal"
    OVERSHOOT = "overshoot"
    GOOD_GAIN = "good-gain"
    RELAY_TUNER = "relay-tuner"
    ZIEGLER_NICHOLS = "ziegler-nichols"
    TYREUS_LUYBEN = "tyreus-luyben"
    KAPPA = "kappa"
    KRISTIANSSON_LENNARTSON = "kristiansson-lennartson"
    SIMC = "simc"
    ZIEGLER_NICHOLS_STEP = "ziegler-nichols-step"
    TAU = "tau"


class Controller(StrEnum):
    PI = "pi"
    PID = "pid"
    PPI = "ppi"


_OF_A_CYCLE = (Rule.RELAY_TUNER, Rule.ZIEGLER_NICHOLS, Rule.TYREUS_LUYBEN)
# The first that gives the wanted controller is the default.
_RULES = {
    Method.AUTO: (Rule.OPTIMAL, Rule.OVERSHOOT, Rule.SIMC),
    Method.OVERSHOOT: (Rule.OVERSHOOT, Rule.SIMC),
    Method.GOOD_GAIN: (Rule.GOOD_GAIN, Rule.SIMC, Rule.OVERSHOOT),
    Method.RELAY: (*_OF_A_CYCLE, Rule.SIMC),
    Method.KAPPA: (Rule.KAPPA, Rule.KRISTIANSSON_LENNARTSON, *_OF_A_CYCLE, Rule.SIMC),
    Method.STEP: (Rule.OPTIMAL, Rule.SIMC, Rule.ZIEGLER_NICHOLS_STEP, Rule.TAU),
}
USUAL_MS = {Rule.OPTIMAL: 1.6, Rule.KAPPA: 1.4, Rule.TAU: 1.4}
# The first is the default.
_CONTROLLERS = dict.fromkeys(Rule, (Controller.PI, Controller.PID)) | {
    Rule.GOOD_GAIN: (Controller.PI,),
    Rule.KAPPA: (Controller.PI, Controller.PID, Controller.PPI),
    Rule.KRISTIANSSON_LENNARTSON: (Controller.PID,),
}


@dataclass(frozen=True)
class Request:
    method: Method
    rule: Rule
    controller: Controller = Controller.PI
    ms: float | None = None
    detune: float = 1.0


@dataclass(frozen=True)
class Choices:
    """As they were typed, with None for what was left open."""

    method: Method | None = None
    rule: Rule | None = None
    controller: Controller | None = None
    ms: float | None = None
    detune: float = 1.0

    def request(self) -> Request:
        """Fills in the first method, rule and controller that suit the rest."""
        if request := next(iter(self._candidates()), None):
            _check_ms(request)
            return request
        if other := next(iter(replace(self, method=None)._candidates()), None):
            rules = ", ".join(_RULES[self.method or other.method])
            raise _bad_usage(
                f"the {self.method} method does not go with {self._flags()}. Its rules: {rules}.",
                f"Test with --method {other.method} for that.",
            )
        raise _bad_usage(
            f"{self._flags()} do not go together.",
            "good-gain gives only PI and kristiansson-lennartson only PID. PPI comes from the "
            "kappa rule, and --ms is for the PI and PID of the rules optimal, kappa and tau.",
        )

    def _candidates(self) -> list[Request]:
        # A method whose own rule was asked for comes before one that merely offers it.
        methods = sorted(Method, key=lambda method: _RULES[method][0] is not self.rule)
        return [
            Request(method, rule, controller, self._ms_of(rule, controller), self.detune)
            for method in ([self.method] if self.method else methods)
            for rule in _RULES[method]
            for controller in _CONTROLLERS[rule]
            if self.rule in (None, rule) and self.controller in (None, controller)
            if self.ms is None or self._ms_of(rule, controller) is not None
        ]

    def _ms_of(self, rule: Rule, controller: Controller) -> float | None:
        if rule not in USUAL_MS or controller is Controller.PPI:
            return None
        return USUAL_MS[rule] if self.ms is None else self.ms

    def _flags(self) -> str:
        flags = {"rule": self.rule, "controller": self.controller, "ms": self.ms}
        return " and ".join(f"--{name} {value}" for name, value in flags.items() if value)


def _check_ms(request: Request) -> None:
    (low, high), ms = MS_RANGE, request.ms
    if ms is None:
        return
    if request.rule is not Rule.OPTIMAL and ms not in KAPPA_MS:
        seen = f"--ms {ms:g} has no table in the {request.rule} rule."
        raise _bad_usage(seen, "Use 1.2, 1.3, 1.4 or 2.0.")
    if not low <= ms <= high:
        raise _bad_usage(f"--ms {ms:g} is not between {low} and {high}.", "1.6 suits most loops.")


def _bad_usage(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)
