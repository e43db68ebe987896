"""Makes the edits that an engineer might make to a site file between a crash and the recovery."""

from enum import StrEnum
from typing import NamedTuple

from agent.site.schema import Loop
from agent.site.wiring import NodeTag, TagAddress


class SiteKeys(NamedTuple):
    """Holds the parts of a site file that an edit can change."""

    name: str
    loop: Loop
    state_dir: str


class SiteEdit(StrEnum):
    """Names an edit of the site file."""

    GAIN_SCALE = "another scale of gain"
    INTEGRAL_SCALE = "another scale of integral"
    SWAPPED_GAIN = "gain and integral swapped"
    SWAPPED_TIMES = "integral and derivative swapped"
    RANGE = "another pv_range"
    NAME = "another name"
    STATE_DIR = "another state_dir"


def edited(keys: SiteKeys, edit: SiteEdit) -> SiteKeys:
    if edit is SiteEdit.NAME:
        return keys._replace(name=f"{keys.name}A")
    if edit is SiteEdit.STATE_DIR:
        return keys._replace(state_dir=f"other {keys.state_dir}")
    if edit is SiteEdit.RANGE:
        return keys._replace(loop=keys.loop.model_copy(update={"pv_range": (0.0, 400.0)}))
    tags = keys.loop.tags
    changed = {
        SiteEdit.GAIN_SCALE: {"gain": _rescaled(tags.gain)},
        SiteEdit.INTEGRAL_SCALE: {"integral": _rescaled(tags.integral)},
        SiteEdit.SWAPPED_GAIN: {"gain": tags.integral, "integral": tags.gain},
        SiteEdit.SWAPPED_TIMES: {"integral": tags.derivative, "derivative": tags.integral},
    }[edit]
    return keys._replace(
        loop=keys.loop.model_copy(update={"tags": tags.model_copy(update=changed)})
    )


def _rescaled(at: TagAddress) -> TagAddress:
    scaled = NodeTag(node=at) if isinstance(at, str) else at
    return scaled.model_copy(update={"scale": 10 * scaled.scale})
