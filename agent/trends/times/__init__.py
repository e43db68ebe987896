"""Turns time stamps and counts into seconds that only rise."""
