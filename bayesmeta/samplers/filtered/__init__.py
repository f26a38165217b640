"""The fast samplers of the models with a publication filter."""
