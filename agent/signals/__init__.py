"""Measures sampled signals, on plain arrays and with no knowledge of loops, files or tests.

| Question | Module |
|---|---|
| How noisy is it? | `noise` |
| Is a change real? | `significance` |
| Is it steady? | `steady_state` |
| How did it respond to a step? | `step_response`, and `peaks` for the first swing |
| Does it oscillate? | `oscillation` |
| Is the output at a limit? | `saturation` |
| Which PID law links PV and output? | `controller_estimation` |
"""
