"""Sampling a model's PyMC declaration. Importing this loads PyMC."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pytensor.gradient import NullTypeGradError

from bayesmeta.samplers.graphs import Compiled, Gradient
from bayesmeta.samplers.nuts import Chain, Engine, Nutpie, SharedNUTS, Steps
from bayesmeta.samplers.protocol import PYMC, SamplerKind
from bayesmeta.samplers.steps import JumpStep
from bayesmeta.util.forks import run_all
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Draws

#: How far from its first guess a chain starts, on the unbounded scales, at each attempt.
_JITTERS = (*[1.0] * 10, 0.1, 0.01, 0.0)


class PyMCSampler:
    """NUTS on a declaration, with other steps for the variables that NUTS cannot move.

    ``names`` are the free variables and Deterministics wanted besides the coefficients. Those that
    the model lacks are left out.
    """

    kind: ClassVar[SamplerKind] = PYMC

    _tune = 1000
    _target_accept = 0.9

    def __init__(
        self,
        model: Any,
        names: Sequence[str],
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._model, self._progress = model, progress
        self._rng = np.random.default_rng(seed)
        wanted = dict.fromkeys(("intercept", "slope", "p_included", *names))
        self._names = [name for name in wanted if name in model.named_vars]
        with model, hushed(), _fixed_rounding():
            self._wanted = Compiled(
                model, model.replace_rvs_by_values([model[n] for n in self._names])
            )
            self._engine, self._chains = self._started(chains)

    def _own_steps(self) -> list[Any]:
        """The Metropolis steps that take turns with NUTS."""
        if "p_included" not in self._model:
            return []
        return [JumpStep([self._model.rvs_to_values[self._model["slope"]]], model=self._model)]

    def _from_prior(self) -> list[str]:
        """The variables that start at a draw from their prior."""
        return ["slope"] if "p_included" in self._model else []

    def _started(self, chains: int) -> tuple[Engine, list[Chain]]:
        model, steps, logp = self._model, self._own_steps(), self._model.logp()
        guess = make_initial_point_fn(
            model=model, overrides=dict.fromkeys(self._from_prior(), "prior")
        )
        # A chain's draws depend on its own stream alone, and so not on where it runs.
        streams = [np.random.default_rng(x) for x in self._rng.integers(2**63, size=chains)]
        example = _arrays(guess(0))
        taken = [variable for step in steps if step.sufficient for variable in step.vars]
        smooth = [variable for variable in model.continuous_value_vars if variable not in taken]
        gradient = None
        with suppress(NullTypeGradError, NotImplementedError):
            gradient = Gradient(model, logp, smooth, example) if smooth else None
        density = gradient.logp if gradient else Compiled(model, [logp]).number
        points = [_start(model, guess, density, rng) for rng in streams]
        engine = self._choose(steps, gradient, points)
        return engine, [engine.start(*pair) for pair in zip(points, streams, strict=True)]

    def _choose(self, steps: list[Any], gradient: Gradient | None, points: list[Draws]) -> Engine:
        model, point = self._model, points[0]
        if gradient is not None:
            alone = not steps and len(gradient.names) == len(point)
            if alone and all(Nutpie.can_start(gradient, each) for each in points):
                return Nutpie(gradient, self._target_accept)
            smooth = [variable for variable in model.value_vars if variable.name in gradient.names]
            options = {"initial_point": point, "target_accept": self._target_accept}
            steps = [*steps, SharedNUTS(smooth, gradient=gradient, model=model, **options)]
        if set(model.value_vars) - {variable for step in steps for variable in step.vars}:
            steps = instantiate_steppers(
                model, *assign_step_methods(model, steps), initial_point=point
            )
        return Steps(steps if isinstance(steps, list) else [steps], self._tune, point)

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Sample from where the chains last stood."""
        engine, chains = self._engine, self._chains
        self._progress.expect(sum(engine.ticks(chain, draws, thin) for chain in chains))
        with hushed(), _fixed_rounding():
            jobs = [partial(engine.advance, chain, draws, thin) for chain in chains]
            stretches = run_all(jobs, self._progress)
            found = self._evaluated([stretch.values for stretch in stretches], draws)
        self._chains = [stretch.chain for stretch in stretches]
        return self._completed(found | {"diverging": np.array([s.diverging for s in stretches])})

    def _evaluated(self, chains: list[Draws], draws: int) -> Draws:
        """The wanted variables at each draw of the unbounded ones."""
        found: Draws = {}
        for chain, draw in np.ndindex(len(chains), draws):
            point = {name: np.array(values[draw]) for name, values in chains[chain].items()}
            for name, value in zip(self._names, self._wanted(point), strict=True):
                if name not in found:
                    dtype = self._model[name].dtype
                    found[name] = np.empty((len(chains), draws, *np.shape(value)), dtype)
                found[name][chain, draw] = value
        return found

    def _completed(self, found: Draws) -> Draws:
        """Add what the declaration sums out."""
        found.setdefault("slope", np.empty((*found["intercept"].shape, 0)))
        if (chance := found.pop("p_included", None)) is not None:
            found["included"] = (self._rng.random(chance.shape) < chance).astype(int)
        return found


def _arrays(point: Draws) -> Draws:
    return {name: np.array(value) for name, value in point.items()}


def _start(
    model: Any,
    guess: Callable[[int], Draws],
    density: Callable[[Draws], Any],
    rng: np.random.Generator,
) -> Draws:
    """A random point of positive density. If there seems to be none, PyMC says what is wrong."""
    for jitter in _JITTERS:
        point = _arrays(guess(int(rng.integers(2**32))))
        for value in point.values():
            if value.dtype.kind == "f":
                value += rng.uniform(-jitter, jitter, value.shape)
        if np.isfinite(density(point)):
            return point
    model.check_start_vals(point)
    return point


@contextmanager
def _fixed_rounding() -> Iterator[None]:
    """Turn off Numba's fast math, so that a seed gives the same draws on the first run as later.

    With it, freshly compiled code rounds differently from cached code, and NUTS magnifies that.
    Numba compiles a function when it is first called, so the setting must cover the calls too.
    """
    with pytensor.config.change_flags(numba__fastmath=False):
        yield


@contextmanager
def hushed() -> Iterator[None]:
    """Silence PyMC's running commentary and overflow in rejected moves; the fit checks itself."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.filterwarnings("ignore", "PyTensor could not link|Numba will use object")
            yield
    finally:
        logger.setLevel(level)
