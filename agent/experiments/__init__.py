"""Holds the plant tests, each a plain async function on a `Rig`, with no clean-up duties.

A run watches the `baseline`, does the `profile_check`, and runs the test that `methods` picks:
`auto`, `step`, `overshoot`, `good_gain`, `relay` or `kappa`. The runner then restores the loop,
and `diagnosis` seeks the cause of a failure. `monitoring_period` tries applied settings.

The tests share `headroom` (how far a move may go), `escalation` (raising a move until PV
responds), `response_checks`, `p_only` with its `gain_predictor`, and `online_estimator`.
"""
