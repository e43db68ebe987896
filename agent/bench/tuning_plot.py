"""Draws each method's proposals by their true Ms and load IAE."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from agent.bench.tuning import TARGET_IAE, TARGET_MS, TuningScore, summarise

_MS, _IAE = (1.1, 3.6), (0.25, 4.5)
_COLUMNS = 4


def save_plot(scores: Mapping[str, list[TuningScore]], path: Path) -> None:
    columns = min(len(scores), _COLUMNS)
    rows = math.ceil(len(scores) / columns)
    figure = Figure(figsize=(0.6 + 2.6 * columns, 0.4 + 2.6 * rows), layout="constrained")
    for place, (name, each) in enumerate(scores.items(), start=1):
        _draw(figure.add_subplot(rows, columns, place), name, each)
    figure.supxlabel(
        "Ms on the true plant. Green is on target; points beyond the axes sit on the edge."
    )
    figure.supylabel("Load IAE over the best PI's")
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, dpi=90)


def _draw(axes: Axes, name: str, scores: list[TuningScore]) -> None:
    proposed, figures = [each for each in scores if each.reason is None], summarise(scores)
    size = TARGET_MS - _MS[0], TARGET_IAE - _IAE[0]
    axes.add_patch(Rectangle((_MS[0], _IAE[0]), *size, color="#cdebc9"))
    ms = [min(max(each.ms, _MS[0]), _MS[1]) for each in proposed]
    iae = [min(max(each.iae_ratio, _IAE[0]), _IAE[1]) for each in proposed]
    axes.scatter(ms, iae, s=9, alpha=0.5, linewidths=0, color="#1f4e8c", clip_on=False)
    axes.set(xlim=_MS, ylim=_IAE, yscale="log")
    axes.set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
    axes.minorticks_off()
    axes.set_title(
        f"{name}: {figures['on_target']} of {len(scores)} on target\n"
        f"in {figures['median_periods']:.1f} periods",
        fontsize=10,
    )
