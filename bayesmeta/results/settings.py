"""The options of one fit."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmeta.util import validate
from bayesmeta.util.errors import InputError


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    chains: int = 4
    seed: int = 0
    sampler: str = "auto"
    mcci: float | dict[str, float] | None = None
    max_draws: int | None = None
    #: For a model that an analysis shows only for comparison, which must not hold up the answer.
    brief: bool = False

    @classmethod
    def checked(
        cls, draws: int, chains: int, seed: int | None, sampler: str, mcci: Any, max_draws: Any
    ) -> "Settings":
        draws = validate.count("draws", draws, 10)
        if isinstance(mcci, Mapping):
            mcci = {name: validate.positive(f"mcci[{name!r}]", x) for name, x in mcci.items()}
        elif mcci is not None:
            mcci = validate.positive("mcci", mcci)
        if max_draws is not None and (max_draws := validate.count("max_draws", max_draws)) < draws:
            raise InputError(f"max_draws ({max_draws}) cannot be less than draws ({draws}).")
        return cls(
            draws,
            validate.count("chains", chains),
            chosen_seed(seed),
            validate.choice("sampler", sampler, ("auto", "pymc")),
            mcci,
            max_draws,
        )

    def stream(self, *purpose: int) -> np.random.SeedSequence:
        """Random numbers for one purpose, which do not depend on what else was computed."""
        return np.random.SeedSequence(self.seed, spawn_key=purpose)

    def for_refit(self, number: int) -> "Settings":
        return replace(self, seed=int(self.stream(9, number).generate_state(1)[0]), mcci=None)


def chosen_seed(seed: int | None) -> int:
    """The user's seed, or a new one that can be reported."""
    checked = validate.seed(seed)
    return secrets.randbelow(2**31) if checked is None else checked
