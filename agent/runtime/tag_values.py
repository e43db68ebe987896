"""Lists tags' values for someone who may have to type them into the controller."""

from agent.controller.profile import Profile
from agent.controller.tags import exact_text
from agent.controller.transfer.selection import transfer_for
from agent.core.samples import Values
from agent.presentation.settings import block_name
from agent.site.schema import Loop


def listed(values: Values, loop: Loop | None, *, as_entered: bool = False) -> str:
    """Returns text such as "gain = 1.2 (GAIN), mode = auto", with every digit of each value.

    The block's own names are given where the loop's profile has them. With `as_entered`, the values
    have been through `Transfer.as_entered`, so that each stands for one tag of the block.
    """
    return ", ".join(
        f"{tag} = {exact_text(tag, value)}{_in_the_block(tag, loop, as_entered)}"
        for tag, value in values.items()
    )


def _in_the_block(tag: str, loop: Loop | None, as_entered: bool) -> str:
    # The mode's tag often only shows the mode, which is asked for through others.
    if loop is None or tag == "mode" or tag not in loop.profile.members:
        return ""
    factors = (tag,) if as_entered else transfer_for(Profile(loop)).factors_of(tag)
    return f" ({' times '.join(block_name(each, loop.profile) for each in factors)})"
