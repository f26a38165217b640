"""The samplers of the ordered-probit infinite mixture; see docs/background/mixture-sampler.md.

A component's label is called its cell: the integer j of the interval (j − 1, j] in which its
studies' latent positions lie. Shapes count k studies, p moderators and q weight moderators.
"""
