"""Priors, the five models, and their PyMC declarations."""
