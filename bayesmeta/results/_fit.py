"""A fitted model, and the questions that can be put to it."""

from functools import cached_property
from typing import Any

from bayesmeta import _arviz
from bayesmeta._display import Part, Printable
from bayesmeta.results import _idata, _loo
from bayesmeta.results._posterior import Posterior
from bayesmeta.results._wording import estimate_sentences


class Fit(Posterior, Printable):
    """The posterior of a model, as its ``fit`` method returns it."""

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: ``posterior``, ``posterior_predictive``, ``log_likelihood``, ``observed_data``.

        It is built on first use, and takes 24 bytes for each draw and study. The replicates have
        new true effects, and the log likelihoods have each study's own effect integrated out.
        """
        return _arviz.inference_data(_idata.groups(self))

    def loo(
        self, *, cluster: str | None = None, max_refits: int | None = None
    ) -> _loo.CrossValidation:
        """Predict each study from the others.

        Parameters
        ----------
        cluster
            Leave out whole clusters of this column instead.
        max_refits
            Where importance sampling is unreliable (Pareto k above 0.7), the model is refitted, at
            most this often, worst first; any that remain cause a warning. The default is
            200,000/k for the exact sampler, 2,000/k for the Gibbs samplers and 3 for PyMC.
        """
        result = _loo.cross_validate(self, cluster, max_refits)
        result._warn()
        return result

    def _parts(self) -> list[Part]:
        table = self.summary()
        if len(self.model._coords()["term"]) == 1:
            table = table.drop("beta[Intercept]")
        run = (
            f"{self._shape[0]} × {self._shape[1]:,} draws, {self.sampler} sampler, seed {self.seed}"
        )
        if "end_mass" in self._draws:
            run += f"; {self._draws['end_mass'].mean():.2%} of the weight on the end components"
        return [
            f"{self.model._title()}\n{self.studies._heading()}\n{run}",
            "" if self.converged else "NOT CONVERGED. " + " ".join(self._problems),
            table,
            " ".join(estimate_sentences(self)),
        ]
