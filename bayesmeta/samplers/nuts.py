"""The two ways to advance one chain on a PyMC model. Importing this loads PyMC.

nutpie's NUTS takes less than half the time of PyMC's, but cannot take turns with another step.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
from pymc.step_methods import NUTS, CompoundStep

from bayesmeta.samplers.graphs import Gradient
from bayesmeta.util.forks import Tick
from bayesmeta.util.types import Array, Draws

_FEW_DIMENSIONS = 5


class Chain(NamedTuple):
    """Where a chain stands, and what else its engine needs in order to go on."""

    point: Draws
    state: Any
    fresh: bool = True


class Stretch(NamedTuple):
    """The kept draws on the unbounded scales, which of them diverged, and the chain after them."""

    values: Draws
    diverging: Array
    chain: Chain


class Engine(Protocol):
    def start(self, point: Draws, rng: np.random.Generator) -> Chain: ...

    def ticks(self, chain: Chain, draws: int, thin: int) -> int:
        """How many iterations `advance` will report, tuning included."""

    def advance(self, chain: Chain, draws: int, thin: int, tick: Tick) -> Stretch: ...


class Nutpie:
    """nutpie's NUTS on all variables.

    It calls the function that PyTensor compiled, so it needs no compiler of its own and takes
    every operation that PyMC does.
    """

    _tune = 500  # it learns the scales from gradients too, and so needs fewer than PyMC

    def __init__(self, gradient: Gradient, target_accept: float) -> None:
        import nutpie.compiled_pyfunc

        self._nutpie, self._gradient, self._target_accept = nutpie, gradient, target_accept
        # In few dimensions a trajectory has only some four steps, and is slow to leave a tail.
        self._transitions = 2 if gradient.size <= _FEW_DIMENSIONS else 1

    @staticmethod
    def can_start(gradient: Gradient, point: Draws) -> bool:
        """nutpie takes its first scales from the gradient, and so refuses a flat direction."""
        slopes = gradient.given(point)(gradient.joined(point))[1]
        return bool(np.all(np.isfinite(slopes) & (slopes != 0)))

    def start(self, point: Draws, rng: np.random.Generator) -> Chain:
        return Chain(point, rng)

    def ticks(self, chain: Chain, draws: int, thin: int) -> int:
        # nutpie cannot resume with the scales that it has learnt, so it tunes every time.
        return self._tune + draws * thin * self._transitions

    def advance(self, chain: Chain, draws: int, thin: int, tick: Tick) -> Stretch:
        thin *= self._transitions
        relay = _Relay(self._gradient.given(chain.point), self._tune, thin)
        start = self._gradient.joined(chain.point)
        target = self._nutpie.compiled_pyfunc.from_pyfunc(
            len(start),
            lambda: relay.density,
            lambda *_: relay.record,
            [np.dtype(float)],
            [()],
            ["unused"],
            make_initial_point_fn=lambda _: start.copy(),
        )
        running = self._nutpie.sample(
            target,
            draws=draws * thin,
            tune=self._tune,
            chains=1,
            cores=1,
            seed=int(chain.state.integers(2**63)),
            target_accept=self._target_accept,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        diverging = relay.wait(running, tick).sample_stats["diverging"].to_numpy()
        values, last = (self._gradient.split(np.array(x)) for x in (relay.kept, relay.kept[-1]))
        if not self.can_start(self._gradient, last):
            last = chain.point  # it will tune again in any case
        return Stretch(values, diverging[0, thin - 1 :: thin], Chain(last, chain.state, False))


class _Relay:
    """Answers the calls from nutpie's thread, and keeps the draws that thinning leaves."""

    def __init__(self, function: Any, tune: int, thin: int) -> None:
        self._function, self._tune, self._thin = function, tune, thin
        self._done = 0
        self._error: Exception | None = None
        self.kept: list[Array] = []

    def density(self, vector: Array) -> tuple[float, Array]:
        try:
            logp, slopes = self._function([vector])
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(vector)
        except Exception as error:
            self._error = error  # nutpie would report only that something failed
            raise
        return float(logp), np.ascontiguousarray(slopes)

    def record(self, vector: Array) -> Draws:
        self._done += 1
        if self._done > self._tune and (self._done - self._tune) % self._thin == 0:
            self.kept.append(vector.copy())
        return {"unused": np.zeros(())}

    def wait(self, running: Any, tick: Tick) -> Any:
        """nutpie's result. Its own way of waiting takes Ctrl-C for a wish to have fewer draws."""
        result, reported = None, 0
        try:
            while result is None:
                with suppress(TimeoutError):
                    result = running.wait(timeout=0.1)
                done = self._done
                tick(done - reported)
                reported = done
        except BaseException:
            with suppress(RuntimeError, ValueError):  # it has stopped already
                running.cancel()
            if self._error is not None:
                raise self._error from None
            raise
        return result


class SharedNUTS(NUTS):
    """PyMC's NUTS on a `Gradient`."""

    def __init__(self, vars: list[Any], *, gradient: Gradient, **options: Any) -> None:
        super().__init__(vars, logp_dlogp_func=gradient.function, **options)
        self._numbers = gradient.numbers

    def step(self, point: Draws) -> tuple[Draws, list[Any]]:
        moved, stats = super().step(point | self._numbers)
        return {name: moved[name] for name in point}, stats


class Steps:
    """PyMC step methods in turn. A chain is tuned once, and keeps its tuning when it runs on."""

    def __init__(self, steps: Sequence[Any], tune: int, point: Draws) -> None:
        self._step, self._tune = CompoundStep(list(steps)), tune
        self._untuned = self._step.sampling_state
        self._step.step(point)  # numba compiles at the first call, which must precede the forks

    def start(self, point: Draws, rng: np.random.Generator) -> Chain:
        self._step.sampling_state = self._untuned
        if hasattr(self._step, "setup_chain"):
            self._step.setup_chain(rng, self._tune, 0)
        else:  # PyMC 5
            self._step.set_rng(rng)
        return Chain(point, self._step.sampling_state)

    def ticks(self, chain: Chain, draws: int, thin: int) -> int:
        return self._tune * chain.fresh + draws * thin

    def advance(self, chain: Chain, draws: int, thin: int, tick: Tick) -> Stretch:
        step, point = self._step, chain.point
        step.sampling_state = chain.state
        for _ in range(self._tune * chain.fresh):
            point = step.step(point)[0]
            tick(1)
        step.stop_tuning()
        values = {name: np.empty((draws, *x.shape), x.dtype) for name, x in point.items()}
        diverging = np.zeros(draws, bool)
        for draw in range(draws):
            for _ in range(thin):
                point, stats = step.step(point)
                tick(1)
            diverging[draw] = any(each.get("diverging", False) for each in stats)
            for name, value in point.items():
                values[name][draw] = value
        return Stretch(values, diverging, Chain(point, step.sampling_state, False))
