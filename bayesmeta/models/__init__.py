"""Priors, the models, and their PyMC declarations."""
