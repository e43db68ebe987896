"""One fit of a record: a structure and its shape, any upsets, and what they leave unexplained."""

from dataclasses import dataclass

import numpy as np

from agent.identification.disturbances import DisturbanceKind, Upsets, size_of
from agent.identification.record import FitRecord
from agent.identification.structures import Structure, is_beyond_control
from agent.lti.arrays import Array

# In variances of the noise: what a fit must gain to be worth each of these. An upset was picked
# from many, and an unstable pole can stand in for a load, so chance alone gives them more.
_PRICES = {Structure.PAIR: 3.0, Structure.ZERO: 4.0, Structure.UNSTABLE: 12.0}
PRICE_OF_UPSET = 14.0
# In the sizes that are to be expected of an upset's inputs.
_MOST_WEIGHT, _MOST_WEIGHT_OF_A_BAND = 8.0, 4.0


@dataclass(frozen=True)
class Candidate:
    structure: Structure
    upsets: Upsets
    shape: Array
    weights: Array
    """The gain, and then two for each upset."""
    errors: Array

    @property
    def cost(self) -> float:
        return float(self.errors @ self.errors)

    @property
    def price(self) -> float:
        parts = sum(price for part, price in _PRICES.items() if part in self.structure)
        return parts + PRICE_OF_UPSET * len(self.upsets)

    @property
    def blames_the_valve(self) -> bool:
        return any(upset.is_of_the_valve for upset in self.upsets)

    @property
    def is_sound(self) -> bool:
        """The gain is positive, and no upset's weight dwarfs it."""
        gain, sizes = self.weights[0], np.abs(self.weights)
        bands = [1 + 2 * index for index, each in enumerate(self.upsets) if each.is_of_the_valve]
        has_a_band = (sizes[bands] < _MOST_WEIGHT_OF_A_BAND * gain).all()
        has_gain = sizes.max() < _MOST_WEIGHT * gain
        return bool(has_gain and has_a_band) and not is_beyond_control(self.shape)

    def sizes(self, record: FitRecord) -> dict[DisturbanceKind, float]:
        weights = zip(self.upsets, (self.weights[1::2] / self.weights[0]).tolist(), strict=False)
        return {upset.kind: size_of(record, upset, weight) for upset, weight in weights}

    def gains(self, record: FitRecord) -> list[float]:
        """The stronger way first, where the plant has two."""
        gain, asymmetry = (
            float(self.weights[0]),
            self.sizes(record).get(DisturbanceKind.ASYMMETRY, 1.0),
        )
        return sorted({gain, gain / asymmetry}, reverse=True)
