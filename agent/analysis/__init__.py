"""Tunes a loop from a recording, without touching the plant.

`analysis.Analysis` runs the steps in this order:

1. `sampling` drops interpolated rows, and `columns` finds a late output or mixed-up columns.
2. `overview` finds what needs no model: the `moves`, the controller's settings, `saturation`,
   `oscillation` and `stiction`. From those, `action` tells the sign of the gain if it can.
3. `segments` picks stretches around the largest moves, `segment_record` prepares each, and
   `segment_fits` fits it with the structure search of a live test. `model_selection` prefers the
   simplest model that will do.
4. `evaluation` puts each model through `response_check` and the acceptance policy, and
   `uncertainty` widens its uncertainty set by what a recording cannot show.
5. `conclusion` compares the segments, and fits their mean (`pooling`) if they agree.
   `cross_check` refuses a model that the running loop contradicts.
6. `identification.proposer` designs the settings, and `measured_load` fits a feed-forward's path.

`observations` and `operating_points` gather the outcome, and `wording` and `refusals` word it.
"""
