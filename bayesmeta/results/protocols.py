"""What results need from models, stated here so that imports run one way."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bayesmeta.data.design import Design
from bayesmeta.data.places import Places
from bayesmeta.data.studies import Studies
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.counts.families import Family
from bayesmeta.samplers.counts.grid import GridProblem
from bayesmeta.samplers.filtered.posterior import FilteredPosterior
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


class FittedModel(Protocol):
    """A model, as its fits and all that is computed from them see it."""

    #: The moderators of the mean.
    design: Design
    select: bool
    #: The column that groups the studies.
    cluster: str | None
    #: The publication filter that its estimates passed.
    bias: PublicationBias | None

    @property
    def studies(self) -> Studies: ...

    @property
    def priors(self) -> dict[str, Any]: ...

    @property
    def about(self) -> About: ...

    @property
    def tail_index(self) -> float:
        """Moments of the true effects of this order and above are infinite."""

    @property
    def can_refit(self) -> bool: ...

    @property
    def is_extended(self) -> bool: ...

    def doubt_of_scores(self) -> str:
        """Why its D(m) and leave-one-out may be wrong, if they may."""

    def caveat(self) -> str:
        """What a reader of its fit has to be told, if anything."""

    def limit_of_counts(self) -> str:
        """Where its counts leave an effect to the prior, on one side or both."""

    def note_on_priors(self) -> str:
        """Where a published prior of tau comes from, or that the default one matters here."""

    def options(self) -> dict[str, Any]:
        """The keyword arguments, other than the priors, that would make it again."""

    @property
    def further_groupings(self) -> list[str]:
        """The names of what groups its effects, other than independent clusters."""

    def title(self) -> str:
        """The call that would make it, without its studies and priors."""

    def designs(self) -> list[Design]:
        """`design`, and then any other moderators that it has."""

    def dims(self) -> dict[str, list[str]]:
        """The dimensions, beyond chain and draw, of those variables that have named ones."""

    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of its variables."""

    def record(self) -> dict[str, Any]:
        """What a saved fit holds of it."""

    def is_independent(self) -> bool:
        """Whether it treats every study as independent of the others."""

    def sample(self, settings: Settings, progressbar: bool = False) -> "Fit":
        """Fit without warning; the result holds its own problems."""

    def reported(self, draws: Draws) -> Draws:
        """The variables that users see, from those that a sampler gives."""

    def free_variables(self, draws: Draws, theta: Array | None, rng: np.random.Generator) -> Draws:
        """Draws of what its declarations sample. Without ``theta``, only the marginal one's."""

    def problem(self) -> NormalProblem | None:
        """The model as the exact sampler sees it, if that covers it."""

    def count_family(self) -> Family | None:
        """The distribution of its counts, if its likelihood is their exact one."""

    def grid_problem(self) -> GridProblem | None:
        """The model as the exact sampler of counts sees it, if that covers it."""

    def filtered_posterior(self) -> FilteredPosterior | None:
        """The model as the exact sampler of a publication filter sees it, if that covers it."""

    def averaged_posterior(self, bias: PublicationBias) -> FilteredPosterior:
        """The fullest of the models that `Fit.publication_bias` averages, or InputError."""

    def per_study(self, sampler: str) -> "Effects": ...

    def log_bayes_factors(self) -> dict[str, float]: ...

    def subset(self, rows: Array) -> "FittedModel":
        """The model of some studies, with the priors and standardisation of all."""

    def predicting_from(self, rows: Array) -> "FittedModel":
        """The same for leave-one-out, which keeps any added evidence on the other studies."""

    def with_studies(self, studies: Studies) -> "FittedModel":
        """The model of the same rows under another sampling covariance."""

    def with_bias(self, bias: PublicationBias | None) -> "FittedModel":
        """The same model with this filter, or with none. Raises InputError if it takes none."""

    def with_stretched_priors(self, factor: float) -> "FittedModel": ...

    @property
    def published(self) -> Any:
        """The `Source` of its priors if they are published ones, else None."""

    def with_scaled_priors(self) -> "FittedModel": ...

    def with_published_priors(self) -> "FittedModel | None": ...

    def with_term(self, term: str) -> "FittedModel":
        """The model with one more term in the mean, and no selection."""

    def without_moderators(self) -> "FittedModel":
        """The model with one mean and its other priors, whose subsets can be fitted apart.

        Raises InputError, with a clause that follows "because", if there is none.
        """

    def other_shape(self) -> "FittedModel":
        """The same model with another distribution of the effects.

        Raises InputError, with a clause that follows "because", if there is none.
        """

    def shape_of_clusters(self) -> "FittedModel | None":
        """For clusters, a second such model: the shape may lie within them, or between them."""


class Effects(ABC):
    """A model's per-study quantities, built on demand from n draws ``d`` of shape (n, ...).

    Unless said otherwise, results broadcast to (n, studies).
    """

    #: About how many numbers a work array holds for one draw.
    width: int

    @abstractmethod
    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        """Mean and variance of each study's true effect, given the data."""

    @abstractmethod
    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        """Mean and variance of a new true effect at each study's moderators."""

    def stable_true_moments(self, d: Draws) -> tuple[Array, Array]:
        """`true_moments` with the coefficients integrated out, if they can be."""
        return self.true_moments(d)

    def stable_fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        """`fresh_moments` with the coefficients integrated out, if they can be."""
        return self.fresh_moments(d)

    @abstractmethod
    def error_variance(self, d: Draws) -> Array:
        """The variance of each observed effect around its true effect."""

    def replicate_moments(
        self, d: Draws, rng: np.random.Generator, *, fresh: bool
    ) -> tuple[Array, Array]:
        """Mean and variance of a replicated estimate, with a fresh true effect or its own."""
        mean, variance = self.fresh_moments(d) if fresh else self.true_moments(d)
        return mean, variance + self.error_variance(d)

    @abstractmethod
    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        """The true effects, given the data."""

    def draw_fresh(self, d: Draws, rng: np.random.Generator) -> Array | None:
        """New true effects. Without them, the marginal D(m) of counts takes noisier replicates."""
        return None

    @abstractmethod
    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        """A replicated data set, with new true effects."""

    @abstractmethod
    def log_likelihood(self, d: Draws) -> Array:
        """log p(y_i | the other studies, d), with the study's own effect integrated out."""

    def stable_log_likelihood(self, d: Draws) -> Array:
        """The same with as much of ``d`` integrated out as can be, for importance sampling."""
        return self.log_likelihood(d)

    @abstractmethod
    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        """log p(the group's effects | the other studies, d), shape (n, groups)."""

    @abstractmethod
    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        """The same for one group, shape (n,), from the draws of a fit without those rows."""

    @abstractmethod
    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        """The mean of the true effects at each place, shape (n, places)."""

    @abstractmethod
    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        """For each place: weights, means and variances of normals that average to a new effect.

        They broadcast together, and their last axis is that of the draws.
        """


class FilterEffects(Effects):
    """Those of a model with a publication filter."""

    @abstractmethod
    def significant(self, d: Draws) -> Array:
        """Before the filter, each study's chance of p up to each cut: (cuts, n, studies)."""


def log_normal(gap: Array, variance: Array) -> Array:
    return np.asarray(-0.5 * (np.log(2 * np.pi * variance) + gap**2 / variance))


def kernel_spread(values: Array) -> tuple[Array, Array]:
    """Turn draws into narrow normals that together keep the draws' mean and variance.

    This stands in where a coefficient cannot be integrated out. Shapes are (n, columns).
    """
    share = min(len(values) ** -0.3, 1.0)
    centre = values.mean(axis=0)
    spread = np.broadcast_to(share * values.var(axis=0), values.shape)
    return centre + np.sqrt(1 - share) * (values - centre), spread
