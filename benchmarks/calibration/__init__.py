"""Simulation studies of the samplers, intervals and claims. See docs/background/validation.md."""
