"""Picks the transfer strategy that a profile's `changes` and `manual_output` keys call for."""

from agent.controller.profile import Profile
from agent.controller.transfer.in_auto import ImmediateTransfer, RampedTransfer
from agent.controller.transfer.scaled_output import ScaledOutputTransfer
from agent.controller.transfer.strategy import Transfer
from agent.controller.transfer.through_manual import ManualTransfer


def transfer_for(profile: Profile) -> Transfer:
    if profile.spec.changes == "through-manual":
        is_scaled = profile.spec.manual_output == "times-gain"  # The schema allows it only here.
        return ScaledOutputTransfer(profile) if is_scaled else ManualTransfer(profile)
    return RampedTransfer(profile) if profile.spec.changes == "ramp" else ImmediateTransfer(profile)
