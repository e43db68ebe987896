"""Fits process models to samples, bounds their uncertainty, and accepts or refuses them.

One fitter serves every method and the analysis of recordings. It fits `PV = G output + H noise` by
prediction error, and `identified_model.identify` is its entry point.

- `record` puts the samples on a grid, `structures` defines G, and `disturbance_model` defines H.
- `hypotheses`, `valve_models` and `pv_curve` add a load step and what is not linear.
- `levenberg_marquardt` fits, `structure_search` chooses by `odds`, and `uncertainty_set` bounds.
- `validation` checks a model on later samples, and `acceptance` says what it is good for.
- `stopping_rule` tells a live test when it has seen enough.
- `proposer` designs settings from a model alone, by any rule whose test the model can stand in for.
"""
