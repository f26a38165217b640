"""A fitted model: its draws, its summaries and its scores."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.covariance import chunks
from bayesmeta.data import places
from bayesmeta.data.places import At, check_at
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import convergence, dm, idata, loo, prediction, storage, summary
from bayesmeta.results.dm import PredictiveError
from bayesmeta.results.monte_carlo import interval_table
from bayesmeta.results.protocols import Effects, FittedModel
from bayesmeta.results.questions import subgroups
from bayesmeta.results.questions.asking import Questions
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.sentences import estimate_sentences
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.counts.grid import Grid
from bayesmeta.samplers.counts.grid_sampler import GRID
from bayesmeta.samplers.counts.nodes import CountNodes
from bayesmeta.samplers.filtered.grid import FilteredGrid
from bayesmeta.samplers.filtered.nodes import FilteredNodes
from bayesmeta.samplers.nodes import Posterior
from bayesmeta.samplers.normal.nodes import Nodes
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.samplers.protocol import KINDS, SamplerKind
from bayesmeta.util import arviz_compat, validate
from bayesmeta.util.display import Part, Printable
from bayesmeta.util.errors import ConvergenceWarning, InputError, warn
from bayesmeta.util.interface import public
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: What a pickled fit leaves out, and builds again when it is needed.
_REBUILT = ("effects", "idata", "nodes", "_quadrature")


@public(
    "model",
    "studies",
    "sampler",
    "seed",
    "log_evidence",
    "converged",
    "summary",
    "mcci",
    "predictive",
    "dm",
    "idata",
    "loo",
    "save",
)
class Fit(Questions, Printable):
    """The posterior of a model, as returned by the model's ``fit`` method.

    Print a fit to see its main results. Its methods summarise the posterior, score the model and
    answer follow-up questions.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> fit.sampler, fit.converged
    ('exact', True)
    """

    #: The exact sampler's quadrature, kept so that `nodes` need not integrate again.
    _quadrature: Quadrature | Grid | FilteredGrid | None = None
    #: The sweeps of its chains per kept draw.
    sweeps = 1

    # It holds only the sampler's own draws. Per-study values are built on demand.
    def __init__(
        self,
        model: FittedModel,
        draws: Draws,
        sampler: str,
        settings: Settings,
        log_evidence: float | None = None,
        progressbar: bool = False,
        quadrature: Quadrature | Grid | FilteredGrid | None = None,
    ) -> None:
        self._quadrature = quadrature
        self._model, self.draws, self._sampler = model, draws, sampler
        self.settings, self._log_evidence, self.progressbar = settings, log_evidence, progressbar
        self.shape = draws["intercept"].shape
        self.cache: dict[Any, Any] = {}
        #: The software that made the draws, if they were loaded from a file.
        self.versions: dict[str, str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in _REBUILT}

    @property
    def model(self) -> FittedModel:
        """The model that was fitted."""
        return self._model

    @property
    def studies(self) -> Studies:
        """The studies that were fitted."""
        return self._model.studies

    @property
    def sampler(self) -> str:
        """The sampler that ran: ``"exact"``, ``"gibbs"``, ``"metropolis"`` or ``"pymc"``."""
        return self._sampler

    @property
    def seed(self) -> int:
        """The seed that reproduces this fit."""
        return self.settings.seed

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, or None unless the exact sampler ran."""
        return self._log_evidence

    @property
    def converged(self) -> bool:
        """Whether the fit passed every convergence check. If not, the printed fit says why."""
        return not self.problems

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of each parameter.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            One row per parameter, on the analysis scale. The columns are:

            - ``mean``, ``sd`` and ``median``: the posterior summaries. The mean of the row
              ``included[term]`` is the inclusion probability of that term.
            - ``lower`` and ``upper``: the limits of the central credible interval.
            - ``mcci``: the half-width of the 95% Monte Carlo interval of the mean.
            - ``ess`` and ``r_hat``: the effective sample size and R-hat.

            For an exact fit, the summaries and limits are computed by quadrature and have no Monte
            Carlo error. ``mcci``, ``ess`` and ``r_hat`` then describe only the draws in
            `Fit.idata`.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> mu = fit.summary().loc["mu"]
        >>> print(f"{mu['median']:.2f} ({mu['lower']:.2f} to {mu['upper']:.2f})")
        -0.71 (-1.13 to -0.32)
        """
        return summary.table(self, level)

    def mcci(self) -> pd.DataFrame:
        """Estimate the Monte Carlo error of the posterior means and variances, and of D(m).

        The errors are half-widths of 95% Monte Carlo intervals, estimated by batch means. For an
        exact fit, `Fit.summary` and `Fit.dm` do not use the draws and are free of these errors.

        Returns
        -------
        pandas.DataFrame
            One row per parameter, with the ``mean`` and ``variance`` of its draws on the analysis
            scale, and their half-widths ``mean_mcci`` and ``variance_mcci``. The last row, ``dm``,
            has the conditional D(m) of the draws in the column ``mean``, and no variance.

        References
        ----------
        Jones, Haran, Caffo and Neath (2006). Fixed-width output analysis for Markov chain Monte
        Carlo. Journal of the American Statistical Association 101, 1537–1547.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> print(fit.mcci().loc["mu", "mean_mcci"] < 0.02)
        True
        """
        table, drawn = interval_table(self.scalars), dm.of_draws(self)
        table.loc["dm"] = drawn.value, drawn.mcci, np.nan, np.nan
        return table

    def predictive(self, *, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """Return the predictive distribution of the true effect in a new study.

        In a model with clusters, the new study comes from a new cluster. In a selection model
        (``bias=``), the distribution is that of all studies, published or not.

        Parameters
        ----------
        at : dict or "studies", optional
            The moderator values of the new study, in the units of the data. Other moderators are
            held at their means, which may not describe any real study. ``"studies"`` instead
            averages the distribution over the moderator values of the studies.
        variance : float, default 0
            A sampling variance to add, which gives the distribution of an observed effect. The
            discrete mixture multiplies it by ``phi``, as it does the variances of the data.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), moderators="ablat").fit(seed=1)
        >>> lower, upper = fit.predictive(at={"ablat": 40}).interval()
        >>> print(f"{lower:.2f} to {upper:.2f}")
        -1.78 to -0.06
        """
        variance = validate.positive("variance", variance, or_zero=True)
        if places.means_studies(at) and any(design.terms for design in self._model.designs()):
            return prediction.over_studies(self, {}, variance) if variance else self._overall
        point = {} if isinstance(at, str) else check_at(at, *self._model.designs())
        if point or variance:
            return self.predictives([point], variance)[0]
        return self._plain_predictive

    def dm(self, kind: str = "conditional") -> PredictiveError:
        """Compute the predictive error D(m), for which smaller is better.

        D(m) is the expected squared distance between the data and a posterior predictive replicate
        of them.

        Parameters
        ----------
        kind : {"conditional", "marginal"}, default "conditional"
            ``"conditional"`` replicates each study given its own true effect, as Karabatsos, Walker
            and Talbott do. ``"marginal"`` draws a new true effect for each replicate.

        Returns
        -------
        PredictiveError
            D(m), its two terms and the contribution of each study, on the analysis scale.

        References
        ----------
        - Gelfand and Ghosh (1998). Model choice: a minimum posterior predictive loss approach.
          Biometrika 85, 1–11.
        - Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model".

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> error = fit.dm()
        >>> print(f"{error.value:.2f} = {error.fit:.2f} + {error.penalty:.2f}")
        4.03 = 0.83 + 3.19
        """
        kind = validate.choice("kind", kind, ("conditional", "marginal"))
        found, mcci = dm.predictive_error(self, kind), dm.of_draws(self, kind).mcci
        return replace(found, mcci=mcci, _converged=self.converged)

    @cached_property
    def idata(self) -> Any:
        """The posterior, data, replicates and log likelihoods, in ArviZ's format.

        The object is built on first use, and takes 24 bytes per draw per study. The replicates have
        new true effects, and the log likelihoods have each study's own effect integrated out. The
        posterior includes the free variables of the model's ``to_pymc()``, so it can be used with
        that PyMC model.
        """
        return arviz_compat.inference_data(idata.groups(self))

    def loo(
        self, *, cluster: str | None = None, max_refits: int | None = None
    ) -> loo.CrossValidation:
        """Cross-validate the model by predicting each study from the others.

        An exact fit reweights its quadrature points, and any other fit uses Pareto-smoothed
        importance sampling. The model is refitted without a study if its Pareto k is above 0.7, or
        if the quadrature does not cover the posterior without it.

        Parameters
        ----------
        cluster : str, optional
            A column of the data. Its clusters are left out instead of single studies.
        max_refits : int, optional
            The largest number of refits. The least reliable scores are refitted first. For k
            studies, the default is 200,000/k with the exact sampler (5,000/k for counts or with
            ``bias=``, and always at least 5), 2,000/k with the Gibbs and Metropolis samplers, and 3
            with PyMC.

        Returns
        -------
        CrossValidation
            The expected log predictive density (elpd), in total and per study or cluster. Larger is
            better.

        Warns
        -----
        ConvergenceWarning
            If a score is still unreliable after the refits.

        References
        ----------
        Vehtari et al. (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Statistics and Computing 27(5).

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> scores = fit.loo()
        >>> print(f"{scores.elpd:.1f} (SE {scores.se:.1f})")
        -14.5 (SE 1.3)
        """
        result = loo.with_pareto_k(self, loo.cross_validate(self, cluster, max_refits))
        result.warn()
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, model, priors, seed, software versions and draws to a NetCDF file.

        The file can be opened with `load` or with ``arviz.from_netcdf``. It contains every column
        of the data.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced only once the new one is complete.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> fit.save("bcg.nc")
        >>> bm.load("bcg.nc").seed
        1
        """
        storage.save(self, path)

    # The rest is internal: what questions, figures and reports build on.

    @cached_property
    def _plain_predictive(self) -> EffectDistribution:
        return self.predictives([{}], 0.0)[0]

    def predictives(
        self, points: Sequence[Mapping[str, Any]], variance: float
    ) -> list[EffectDistribution]:
        where = places.at_values(self._model.designs(), points)
        return prediction.at_places(self, where, variance)

    @cached_property
    def _overall(self) -> EffectDistribution:
        return prediction.over_studies(self, {}, 0.0)

    @cached_property
    def nodes(self) -> Posterior | None:
        """The posterior without Monte Carlo error, if the exact sampler ran."""
        made = self._quadrature
        if isinstance(made, Grid):
            return CountNodes(made)
        if isinstance(made, FilteredGrid):
            return FilteredNodes(made)
        if self.sampler_kind.independent and (found := self._model.filtered_posterior()):
            return FilteredNodes(FilteredGrid(found))
        if self.sampler_kind.independent and (grid := self._model.grid_problem()) is not None:
            return CountNodes(Grid(grid))
        problem = self._model.problem() if self.sampler_kind.independent else None
        return None if problem is None else Nodes(problem, made)

    def weighted(self, work: str, width: int | None = None) -> Iterator[tuple[Draws, Array]]:
        """Batches of the nodes, or else of the draws, with weights that sum to 1 over them all.

        A node's coefficients are their conditional means, so these serve only what integrates the
        coefficients out, or is linear in them.
        """
        if self.nodes is None:
            share = 1 / (self.shape[0] * self.shape[1])
            yield from ((d, np.full(len(d["intercept"]), share)) for d in self.batches(work, width))
            return
        with self.progress(work, len(self.nodes.weights)) as progress:
            for d, part in self.nodes.batches(width or self.effects.width, progress):
                yield d, self.nodes.weights[part]

    @property
    def integrating_width(self) -> int:
        """The width of the work that integrates the coefficients out for each study."""
        if self.nodes is not None and "included" in self.nodes.values:
            return self.effects.width  # the subsets share that work
        return self.effects.width * (1 + len(self._model.design.terms))

    @property
    def sampler_kind(self) -> SamplerKind:
        on_grid = self._model.count_family() is not None or self._model.bias is not None
        if self._sampler == GRID.name and on_grid:
            return GRID
        return KINDS[self._sampler]

    @cached_property
    def effects(self) -> Effects:
        return self._model.per_study(self._sampler)

    @cached_property
    def variables(self) -> Draws:
        return self._model.reported(self.draws)

    @cached_property
    def scalars(self) -> Draws:
        """The reported variables, one (chain, draw) array for each row of the summary."""
        dims, coords, scalars = self._model.dims(), self._model.coords(), {}
        for name, values in self.variables.items():
            for index in np.ndindex(values.shape[2:]):
                places = zip(dims.get(name, ()), index, strict=True)
                labels = ", ".join(str(coords[dim][i] if dim in coords else i) for dim, i in places)
                scalars[f"{name}[{labels}]" if index else name] = values[(..., *index)]
        return scalars

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return convergence.diagnostics(self)

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit has not converged, and what to do."""
        return convergence.problems(self)

    def warn(self, name: str | None = None) -> None:
        if self.problems:
            title = name or type(self._model).__name__
            warn(f"{title} has not converged. {' '.join(self.problems)}", ConvergenceWarning)

    def batches(self, work: str, width: int | None = None) -> Iterator[Draws]:
        """All draws, chain after chain, in batches small enough for per-study arrays."""
        n = self.shape[0] * self.shape[1]
        flat = {name: x.reshape(n, *x.shape[2:]) for name, x in self.draws.items()}
        with self.progress(work, n) as progress:
            for part in chunks(n, width or self.effects.width):
                yield {name: values[part] for name, values in flat.items()}
                progress.advance(part.stop - part.start)

    def collect(
        self, work: str, function: Callable[[Draws], Array], width: int | None = None
    ) -> Array:
        return np.concatenate([function(d) for d in self.batches(work, width)])

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng(self.settings.stream(purpose))

    def progress(self, work: str, total: float) -> Progress:
        return Progress(f"{work} ({self._model.about.name})", total, show=self.progressbar)

    def refit(
        self, model: FittedModel, number: int, *, brief: bool = False, progressbar: bool = False
    ) -> "Fit":
        """Fit another model as this one was fitted, without warning."""
        try:
            return model.sample(replace(self.settings.for_refit(number), brief=brief), progressbar)
        except (ValueError, LookupError, AssertionError) as error:
            if isinstance(error, InputError) or not model.is_extended:
                raise
            raise InputError(
                f"What was added to the model failed in a refit to {len(model.studies)} studies. "
                'If it has a value for each study, look those up by model.coords["study"].'
            ) from error

    def _parts(self) -> list[Part]:
        run = f"{self.shape[0]} × {self.shape[1]:,} draws, {self.sampler} sampler, seed {self.seed}"
        if "end_mass" in self.draws:
            run += f"; {self.draws['end_mass'].mean():.2%} of the weight on the end components"
        return [
            f"{self.model.title()}\n{self.studies.heading(self.model.cluster)}\n{run}",
            "" if self.converged else "NOT CONVERGED. " + " ".join(self.problems),
            summary.printed(self),
            estimate_sentences(self),
            *subgroups.as_written(self),
            self.model.note_on_priors(),
            doubt_of_phi(self),
            self.model.caveat(),
        ]
