"""Samplers: arrays in, draws out. Everything here is internal."""
