"""Tunes a loop from a recording, without touching the plant.

`analysis.Analysis` runs the steps in this order:

1. `overview` finds what needs no model: the `sampling`, the `moves`, the controller's settings,
   saturation and oscillation.
2. `segments` picks up to three stretches around the largest moves, and fits each with the
   structure search of a live test. `model_selection` prefers the simplest model that will do.
3. `evaluation` puts each model through the acceptance policy, and compares the segments.
4. `cross_check` refuses a model that the recording contradicts, and `uncertainty` widens the
   uncertainty set by what the recording cannot show.
5. `proposal` designs on the best segment's model, for settings that suit every accepted segment.

`observations` and `refusals` put the outcome into words.
"""
