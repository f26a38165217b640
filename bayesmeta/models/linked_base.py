"""What the three-level and dependent models share: effects that differ, but are correlated."""

import numpy as np

from bayesmeta.models.effects.integrated import Components
from bayesmeta.models.effects.linked import LinkedEffects
from bayesmeta.models.normal_base import NormalModel
from bayesmeta.results.protocols import Effects
from bayesmeta.util.types import Draws


class LinkedModel(NormalModel):
    def components(self, d: Draws) -> Components:
        a, b = self._variances(d)
        return Components(1.0, 0.0, (a + b)[:, None])

    def _effects(self, sampler: str) -> Effects:
        if self._is_gaussian:
            return super()._effects(sampler)
        data, own = (self._studies, self.design, self.likelihood), np.arange(len(self._studies))
        return LinkedEffects(*data, self.components, own, self._structure(), self._variances)
