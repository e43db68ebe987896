"""Analyses linear time-invariant loops: process models, PID settings, margins and responses."""
