"""Simulated designs with several groupings, and their covariances as plain dense matrices."""

import numpy as np
import pandas as pd
from support import made


def kinship(labels, seed=0):
    """A correlation that falls with the distance between random places."""
    places = np.random.default_rng(seed).uniform(0, 3, len(labels))
    return pd.DataFrame(np.exp(-abs(places[:, None] - places)), labels, labels)


def crossed(k=60, papers=12, species=10, seed=0):
    """Effects in experiments within papers, crossed with species, and a moderator ``dose``."""
    rng = np.random.default_rng(seed)
    paper, kind = np.arange(k) % papers, rng.permutation(np.arange(k) % species)
    experiment, dose = rng.integers(1, 3, k), rng.uniform(0, 10, k)
    v = 10 ** rng.uniform(-2.3, -1, k)
    y = 0.3 + 0.03 * dose + rng.normal(0, np.sqrt(v + 0.02))
    y += rng.normal(0, 0.3, papers)[paper] + rng.normal(0, 0.25, species)[kind]
    y += rng.normal(0, 0.15, (papers, 3))[paper, experiment]
    columns = {"paper": [f"paper {i}" for i in paper], "species": [f"sp{i}x" for i in kind]}
    side = np.where(paper % 2, "odd", "even")
    return made(y, v, **columns, experiment=experiment, dose=dose, side=side)


def species_of(studies):
    return kinship(sorted(set(studies.frame["species"])))


def kernel(studies, name, related=None):
    """The correlation that one grouping gives the effects."""
    labels = studies.frame[name.split("/")].astype(str).agg("/".join, axis=1).to_numpy(object)
    if related is None:
        return (labels[:, None] == labels).astype(float)
    return related.loc[labels, labels].to_numpy()


def sampling(studies):
    return np.diag(studies.v) if studies.covariance is None else studies.covariance


def dense(studies, kernels, variances):
    """Σ, for each kernel's variance and then that of single effects."""
    parts = zip([*kernels, np.eye(len(studies))], variances, strict=True)
    return sampling(studies) + sum(variance * matrix for matrix, variance in parts)
