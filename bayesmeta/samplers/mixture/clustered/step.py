"""The truncated mixture's step for a declaration with clusters. Importing this loads PyMC."""

from typing import Any

import numpy as np

from bayesmeta.samplers.mixture.truncated import MixtureStep, TruncatedSampler
from bayesmeta.samplers.steps import State
from bayesmeta.util.types import Draws

_Z = "cluster_z"
_MOST_REDRAWS = 12  # in an iteration


class ClusterStep(MixtureStep):
    """Also moves the cluster effects in ways that NUTS is slow to, where they are declared."""

    name = "cluster_mixture"

    def _moves(self, state: State) -> State:
        state = super()._moves(state)
        if _Z not in self._values:
            return state
        for _ in range(3):
            state = self._stretch(self._trade(state))
        clusters = len(state.point[_Z])
        for g in self.rng.permutation(clusters)[:_MOST_REDRAWS]:
            z = state.point[_Z].copy()
            before, z[g] = z[g], self.rng.standard_normal()
            state = self._judge(state, state.point | {_Z: z}, (z[g] ** 2 - before**2) / 2)
        return state

    def _moved(self, state: State, key: str) -> tuple[Draws, Draws, Draws]:
        """A point with one parameter perturbed, and the parameters before and after."""
        name, clusters = self._values[key], len(state.point[_Z])
        step = 10 ** self.rng.uniform(-0.5, 0.5) * self.rng.standard_normal() / np.sqrt(clusters)
        point = state.point | {name: np.asarray(state.point[name] + step)}
        return point, self._parameters(state.point), self._parameters(point)

    def _trade(self, state: State) -> State:
        """Move the intercept, and every cluster effect as far the other way."""
        point, before, after = self._moved(state, "intercept")
        shift = (after["intercept"] - before["intercept"]) / before["tau_cluster"]
        return self._judge(state, point | {_Z: point[_Z] - shift})

    def _stretch(self, state: State) -> State:
        """Move tau_cluster while the cluster effects stay as they are."""
        point, before, after = self._moved(state, "tau_cluster")
        factor = before["tau_cluster"] / after["tau_cluster"]
        log_jacobian = len(point[_Z]) * float(np.log(factor))
        return self._judge(state, point | {_Z: factor * point[_Z]}, log_jacobian)


class TruncatedClusterSampler(TruncatedSampler):
    """Its draws have the same variables as those of the compiled sampler."""

    def _own_steps(self) -> list[Any]:
        step = ClusterStep.for_model(self._data, self._model)
        step.spare_nuts(self._model)
        return [step]

    def _completed(self, found: Draws) -> Draws:
        found, data = super()._completed(found), self._data
        assert data.layout is not None
        if _Z in found:
            found["cluster_effect"] = found["tau_cluster"][..., None] * found.pop(_Z)
        if not data.layout.assigns_clusters:
            return found
        found |= {name: found[name][..., data.layout.cluster] for name in ("cell", "cell_mean")}
        expected = found["intercept"][..., None] + found["slope"] @ data.x.T + found["cell_mean"]
        return found | data.layout.draw_shared(data.y - expected, found, self._rng)
