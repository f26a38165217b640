"""The fast sampler of the model with several groupings."""
