"""Measures sampled signals, on plain arrays and with no knowledge of loops, files or tests.

| Question | Module |
|---|---|
| How noisy is it? | `noise` |
| Is a change real? | `significance` |
| Is it steady? | `steady_state` |
| How did it respond to a step? | `step_response`, and `peaks` for the first swing |
| Does it oscillate? | `oscillation` |
| Is the output at a limit? | `saturation` |
| Does the valve stick and slip? | `stick_slip` |
| How coarse is it, and is it interpolated? | `resolution`, `interpolation` |
| Is one tag older than another? | `skew` |
| Which PID law links PV and output? | `controller_estimation`, on the `pid_terms` |
| Does a block follow the law that is believed? | `law_measurement` |
"""
