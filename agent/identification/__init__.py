"""Fits process models to samples, bounds their uncertainty, and accepts or refuses them.

There are two fitters. Both minimise the output error: measured PV less the PV that the model
simulates from the controller's output.

The structure search serves the `auto` and `step` methods and the analysis of recordings. It fits
the dynamics and any disturbances together, and gives an uncertainty set for a robust design.
`identified_model.identify` is its entry point. It is built of `record`, `structures`,
`disturbances`, `levenberg_marquardt`, `structure_search` and `uncertainty_set`. `validation` checks
its model on later samples, and `stopping_rule` tells a live test when it has seen enough.

The single-model fitter serves the classical methods, whose rules need no model. It predicts a safe
test gain, extends a relay's cycle to the ultimate point, cross-checks the settings and diagnoses
the valve. `fit.fit_model` is its entry point, and `inputs`, `cycles` and `valve` build on it.

`acceptance` holds the limits that a model of either fitter must meet for each use.
"""
