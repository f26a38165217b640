"""The smooth mixture of effects that share a cluster effect, or a part of their sampling errors.

Shapes count k effects, G clusters and H samples. A sample is a set of effects, all of one cluster,
whose sampling errors are correlated.
"""
