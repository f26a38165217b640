"""Simulation studies of the samplers, intervals and claims. See docs/calibration.md."""
