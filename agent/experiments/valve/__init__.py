"""Measures a valve's backlash and stiction, with small steps of the output in manual."""
