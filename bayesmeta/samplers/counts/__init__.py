"""The likelihoods of counts as functions of the true effect, and the fast paths that use them."""
