"""Decides from the readings alone when a run must stop, whatever the test.

| Reason | When | Module |
|---|---|---|
| pv-limit, op-limit | Passed, or a steady trend would reach it in three samples | `limits` |
| growing-oscillation | Swings grew to half of max_step, and not by chance | `oscillation` |
| saturated | The output stood for three scans, 1.5 % of its range from its demand | `output` |
| takeover | manual_op changed, or the output jumped under P-only control | `output` |
| wrong-profile | The output's jump for a step was 20 % off, or it crept after | `p_term` |
| frozen-data | A noisy PV held for 20 samples, and 8 times its longest hold | `frozen` |
| late-data | Readings came a second and a sample late, or none for 10 s and 5 | `supervisor` |

The `supervisor` runs these on every sample that `spikes` lets through. `readiness` and
`plausibility` judge a single reading, as before a run. `slave` and `master` judge the
readings of the other loops of a cascade.
"""
