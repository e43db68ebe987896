"""Models sticking valves as the literature does, scan by scan, to take the place of hil_sim's.

Each is given the test's two figures, and sets its own parameters from them as the manual says.
"""

import math
import random


def sign(value):
    return (value > 0) - (value < 0)


class He:
    """Has a static and a dynamic friction: backlash is 2 fd, and stiction is fs - fd."""

    def __init__(self, spec, position):
        self.fd = spec.backlash / 2
        self.fs = self.fd + spec.stiction
        self.position = self.last = position
        self.residual = 0.0

    def move(self, demand):
        force = self.residual + demand - self.last
        self.last, self.residual = demand, force
        if abs(force) > self.fs:
            self.residual = math.copysign(self.fd, force)
            self.position = demand - self.residual
        return self.position


class Kano:
    """Has S and J: backlash is S - J, and stiction is J. It sticks whenever the demand stops."""

    def __init__(self, spec, position):
        self.s, self.j = spec.backlash + spec.stiction, spec.stiction
        self.position = self.last = position
        self.way, self.is_stuck, self.last_change = 1, True, 0.0
        self.stuck_at = position + spec.backlash / 2

    def stops(self, change):
        return change * self.last_change <= 0

    def move(self, demand):
        change = demand - self.last
        if not self.is_stuck and self.stops(change):
            self.is_stuck, self.stuck_at = True, self.last
        if self.is_stuck:
            onward = self.way * (demand - self.stuck_at)
            if -onward > self.s:
                self.way, self.is_stuck = -self.way, False
            elif onward > self.j:
                self.is_stuck = False
        if not self.is_stuck:
            self.position = demand - self.way * (self.s - self.j) / 2
        self.last, self.last_change = demand, change
        return self.position


class Choudhury:
    """Has S and J as Kano's does, but sticks in mid-travel only after two scans at a standstill."""

    def __init__(self, spec, position):
        self.s, self.j = spec.backlash + spec.stiction, spec.stiction
        self.position = position
        self.way, self.still_scans = -1, 2
        self.moved_at = position - spec.backlash / 2

    def move(self, demand):
        gap = demand - self.moved_at
        band = self.s if sign(gap) != self.way else self.j * (self.still_scans >= 2)
        if abs(gap) > band:
            self.way, self.moved_at, self.still_scans = sign(gap), demand, 0
            self.position = demand - self.way * (self.s - self.j) / 2
        else:
            self.still_scans += 1
        return self.position


class Sliding(Kano):
    """Sticks only where the demand reverses, and not where it merely stands."""

    def stops(self, change):
        return change * self.way < 0


class Erratic(He):
    """Draws its static friction anew after each slip, by up to half of its stiction either way."""

    def __init__(self, spec, position):
        super().__init__(spec, position)
        self.stiction, self.draw = spec.stiction, random.Random(spec.stiction)

    def move(self, demand):
        before = self.position
        if super().move(demand) != before:
            self.fs = self.fd + self.stiction * self.draw.uniform(0.5, 1.5)
        return self.position
