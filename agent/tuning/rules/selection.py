"""Maps each classic rule to the function that applies it.

To add a rule, write its file in this package, add it to the table here, and give it a name and a
row in `agent.core.request`. The optimal rule needs the block's limits too, so `design` calls it.
"""

from collections.abc import Callable, Mapping

from agent.core.features import AnyFeatures
from agent.core.request import Request, Rule
from agent.lti.model import Model
from agent.tuning.rules.base import RuleResult
from agent.tuning.rules.good_gain import good_gain_rule
from agent.tuning.rules.kappa import kappa_rule
from agent.tuning.rules.kristiansson_lennartson import kristiansson_lennartson_rule
from agent.tuning.rules.overshoot import overshoot_rule
from agent.tuning.rules.relay import relay_tuner_rule
from agent.tuning.rules.simc import simc_rule
from agent.tuning.rules.tau import tau_rule
from agent.tuning.rules.tyreus_luyben import tyreus_luyben_rule
from agent.tuning.rules.ziegler_nichols import ziegler_nichols_rule, ziegler_nichols_step_rule

_CLASSIC_RULES: Mapping[Rule, Callable[[AnyFeatures, Model | None, Request], RuleResult]] = {
    Rule.OVERSHOOT: overshoot_rule,
    Rule.GOOD_GAIN: good_gain_rule,
    Rule.RELAY_TUNER: relay_tuner_rule,
    Rule.ZIEGLER_NICHOLS: ziegler_nichols_rule,
    Rule.TYREUS_LUYBEN: tyreus_luyben_rule,
    Rule.KAPPA: kappa_rule,
    Rule.KRISTIANSSON_LENNARTSON: kristiansson_lennartson_rule,
    Rule.SIMC: simc_rule,
    Rule.ZIEGLER_NICHOLS_STEP: ziegler_nichols_step_rule,
    Rule.TAU: tau_rule,
}


def by_the_rule(features: AnyFeatures, model: Model | None, request: Request) -> RuleResult:
    """Applies the request's classic rule, which must suit the method that gave the features."""
    return _CLASSIC_RULES[request.rule](features, model, request)
