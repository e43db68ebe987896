"""Defines the methods, rules and controllers that a user can ask for, and which go together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from agent.core.goals import NO_GOAL, Goal, GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option

# The values of Ms for which the kappa and tau rules have a table.
TABULATED_MS = (1.2, 1.3, 1.4, 2.0)
OPTIMAL_DEFAULT_MS = 1.6
MS_RANGE = (1.1, 3.0)
# "normal" is the rule's own default.
MS_WORDS = {"smooth": 1.3, "normal": None, "fast": 2.0}


class Method(StrEnum):
    """Names a plant test."""

    AUTO = "auto"
    OVERSHOOT = "overshoot"
    GOOD_GAIN = "good-gain"
    RELAY = "relay"
    KAPPA = "kappa"
    STEP = "step"

    @property
    def description(self) -> str:
        return _METHODS[self].description

    @property
    def rules(self) -> tuple["Rule", ...]:
        """Returns the rules that can work from this test, with the default first."""
        rules = (rule for rule, spec in _RULES.items() if self in spec.methods)
        return tuple(sorted(rules, key=lambda rule: rule is not _METHODS[self].default_rule))

    @property
    def drives_the_output(self) -> bool:
        return self in (Method.RELAY, Method.KAPPA, Method.STEP)

    @property
    def fits_every_sample(self) -> bool:
        return self in (Method.AUTO, Method.STEP)


class Rule(StrEnum):
    """Names a tuning rule, which turns what a test measured into settings."""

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

    @property
    def description(self) -> str:
        return _RULES[self].description

    @property
    def controllers(self) -> tuple["Controller", ...]:
        """Returns the controllers that the rule can give, with the default first."""
        return _RULES[self].controllers

    @property
    def default_ms(self) -> float | None:
        """Returns the Ms that the rule designs for by default, or None if it takes no Ms."""
        return _RULES[self].default_ms


class Controller(StrEnum):
    """Names a kind of controller."""

    PI = "pi"
    PID = "pid"
    PPI = "ppi"
    P = "p"

    @property
    def description(self) -> str:
        return _CONTROLLERS[self]


@dataclass(frozen=True)
class _MethodSpec:
    description: str
    default_rule: Rule


@dataclass(frozen=True)
class _RuleSpec:
    description: str
    methods: tuple[Method, ...]
    controllers: tuple[Controller, ...] = (Controller.PI, Controller.PID)
    default_ms: float | None = None


_METHODS = {
    Method.AUTO: _MethodSpec(
        "Setpoint steps under P-only control, until a fitted model validates", Rule.OPTIMAL
    ),
    Method.OVERSHOOT: _MethodSpec(
        "P-only setpoint steps, at the gain for about 30 % overshoot", Rule.OVERSHOOT
    ),
    Method.GOOD_GAIN: _MethodSpec(
        "P-only setpoint steps, then a trial of the PI settings on the loop", Rule.GOOD_GAIN
    ),
    Method.RELAY: _MethodSpec(
        "Relay oscillation in manual, for the ultimate gain and period", Rule.RELAY_TUNER
    ),
    Method.KAPPA: _MethodSpec(
        "The relay test, then steps for process gain, time constant and dead time", Rule.KAPPA
    ),
    Method.STEP: _MethodSpec(
        "Output steps in manual (bump test), until a fitted model validates", Rule.OPTIMAL
    ),
}
# Where a method's default rule does not suit a request, the first that does is taken.
_RULES = {
    Rule.OPTIMAL: _RuleSpec(
        "The best settings for the goal, within a bound on Ms and Mt",
        (Method.AUTO, Method.STEP),
        (Controller.PI, Controller.PID, Controller.P),
        default_ms=OPTIMAL_DEFAULT_MS,
    ),
    Rule.KAPPA: _RuleSpec(
        "Norberg's tables on Ku, Tu and process gain, for a chosen Ms",
        (Method.KAPPA,),
        (Controller.PI, Controller.PID, Controller.PPI),
        default_ms=1.4,
    ),
    Rule.KRISTIANSSON_LENNARTSON: _RuleSpec(
        "PID with its own derivative filter, for a self-regulating process",
        (Method.KAPPA,),
        (Controller.PID,),
    ),
    Rule.RELAY_TUNER: _RuleSpec(
        "Astrom and Hagglund's auto-tuner rule; Ms near 2 for PI, 1.5 for PID",
        (Method.RELAY, Method.KAPPA),
    ),
    Rule.ZIEGLER_NICHOLS: _RuleSpec(
        "The classic rule on Ku and Tu; oscillatory on most processes",
        (Method.RELAY, Method.KAPPA),
    ),
    Rule.TYREUS_LUYBEN: _RuleSpec(
        "A conservative rule on Ku and Tu; slow where dead time dominates",
        (Method.RELAY, Method.KAPPA),
    ),
    Rule.SIMC: _RuleSpec("Skogestad's IMC (lambda) rule on an FOPDT or SOPDT model", tuple(Method)),
    Rule.OVERSHOOT: _RuleSpec(
        "Shamsuzzoha and Skogestad's rule on overshoot and peak time",
        (Method.OVERSHOOT, Method.AUTO, Method.GOOD_GAIN),
    ),
    Rule.GOOD_GAIN: _RuleSpec(
        "Haugen's PI, from the time between overshoot and undershoot",
        (Method.GOOD_GAIN,),
        (Controller.PI,),
    ),
    Rule.ZIEGLER_NICHOLS_STEP: _RuleSpec(
        "The classic reaction-curve rule; oscillatory on most processes", (Method.STEP,)
    ),
    Rule.TAU: _RuleSpec(
        "Norberg's tau tuning on the reaction curve, for a chosen Ms",
        (Method.STEP,),
        default_ms=1.4,
    ),
}
_CONTROLLERS = {
    Controller.PI: "Proportional and integral action; suits most loops",
    Controller.PID: "With derivative action; faster on a second time constant, but noisier",
    Controller.PPI: "Predictive PI for a long dead time; the block must have one",
    Controller.P: "Proportional action alone, for the level goal; it leaves an offset",
}


@dataclass(frozen=True)
class Request:
    """Holds a complete and consistent choice of method, rule and controller."""

    method: Method
    rule: Rule
    controller: Controller = Controller.PI
    ms: float | None = None
    detune: float = 1.0
    goal: Goal = NO_GOAL
    """As it was asked for. The loop's own goal fills in the rest."""
    own: Mapping[str, float] | None = None
    """The engineer's own numbers, in the block's units, which take the place of the rule."""


@dataclass(frozen=True)
class Choices:
    """Holds what the user chose, with None for what was left open."""

    method: Method | None = None
    rule: Rule | None = None
    controller: Controller | None = None
    ms: float | None = None
    detune: float = 1.0
    goal: Goal = NO_GOAL
    own: Mapping[str, float] | None = None

    def request(self) -> Request:
        """Fills in the first method, rule and controller that suit the rest."""
        if self.own:
            return self._with_own_numbers()
        if request := next(iter(self._candidates()), None):
            _check_ms(request)
            return request
        if other := next(iter(replace(self, method=None)._candidates()), None):
            rules = ", ".join((self.method or other.method).rules)
            raise _bad_usage(
                f"the {self.method} method does not go with {self._options()}. Its rules: {rules}.",
                f"Test with {Option('method', other.method)} for that.",
            )
        raise _bad_usage(
            f"{self._options()} do not go together.",
            "good-gain gives only PI and kristiansson-lennartson only PID. PPI comes from the "
            f"kappa rule, and {Option('ms')} is for the PI and PID of the rules optimal, kappa "
            "and tau. Only the optimal rule follows a goal.",
        )

    def _with_own_numbers(self) -> Request:
        if self.rule or self.controller or self.ms or self.detune != 1:
            raise _bad_usage(
                f"{Option('set')} gives the settings themselves, and leaves nothing to design.",
                f"Leave out {Option('rule')}, {Option('controller')}, {Option('ms')} and "
                f"{Option('detune')}.",
            )
        return replace(Choices(self.method).request(), goal=self.goal.with_its_kind(), own=self.own)

    def _candidates(self) -> list[Request]:
        # A method whose own rule was asked for comes before one that merely offers it.
        methods = sorted(Method, key=lambda method: method.rules[0] is not self.rule)
        goal = self.goal.with_its_kind()
        return [
            Request(method, rule, controller, self._ms_of(rule, controller), self.detune, goal)
            for method in ([self.method] if self.method else methods)
            for rule in method.rules
            for controller in rule.controllers
            if self.rule in (None, rule) and self.controller in (None, controller)
            if self.ms is None or self._ms_of(rule, controller) is not None
            if rule is Rule.OPTIMAL or goal.kind in (None, GoalKind.LOAD)
        ]

    def _ms_of(self, rule: Rule, controller: Controller) -> float | None:
        if rule.default_ms is None or controller is Controller.PPI:
            return None
        return rule.default_ms if self.ms is None else self.ms

    def _options(self) -> str:
        chosen: dict[str, str | float | None] = {
            "rule": self.rule,
            "controller": self.controller,
            "ms": self.ms,
        }
        chosen["goal"] = self.goal.with_its_kind().kind
        return " and ".join(str(Option(name, value)) for name, value in chosen.items() if value)


def _check_ms(request: Request) -> None:
    (low, high), ms = MS_RANGE, request.ms
    if ms is None:
        return
    if request.rule is not Rule.OPTIMAL and ms not in TABULATED_MS:
        seen = f"{Option('ms', ms)} has no table in the {request.rule} rule."
        raise _bad_usage(seen, "Use 1.2, 1.3, 1.4 or 2.0.")
    if not low <= ms <= high:
        seen = f"{Option('ms', ms)} is not between {low} and {high}."
        raise _bad_usage(seen, f"{OPTIMAL_DEFAULT_MS} suits most loops.")


def _bad_usage(seen: str, remedy: str) -> Stop:
    return Stop(Reason.BAD_USAGE, seen, remedy)
