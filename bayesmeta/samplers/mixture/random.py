"""Random variates for the kernels, since a NumPy generator would need reference counts."""

import math
from typing import Any, TypeAlias

import numpy as np

from bayesmeta.samplers.compile import kernel
from bayesmeta.util.types import Array

#: The one record of `new_stream`.
Stream: TypeAlias = Any

_LAYERS = 256
_TAIL_START = 3.654152885361009  # at which 256 layers of equal area reach the top of the bell


def chain_seeds(seed: np.random.SeedSequence, chains: int) -> list[np.random.SeedSequence]:
    """One seed per chain. Unlike `seed.spawn`, this leaves the seed unchanged for another use."""
    return [
        np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, chain))
        for chain in range(chains)
    ]


def new_stream(seed: np.random.SeedSequence) -> Array:
    """The state of an SFC64 generator, which then yields the same numbers as NumPy's."""
    words = np.random.SFC64(seed).state["state"]["state"]
    return np.array([tuple(words)], [(name, np.uint64) for name in ("a", "b", "c", "counter")])


def _layer_widths() -> Array:
    """Cover half the bell exp(−x²/2) with layers of equal area; the lowest includes the tail."""
    height = math.exp(-0.5 * _TAIL_START**2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    widths = [area / height, _TAIL_START]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


@kernel
def _bits(rng: Stream) -> np.uint64:
    result = rng.a + rng.b + rng.counter
    rng.counter += np.uint64(1)
    rng.a = rng.b ^ (rng.b >> np.uint64(11))
    rng.b = rng.c + (rng.c << np.uint64(3))
    rng.c = ((rng.c << np.uint64(24)) | (rng.c >> np.uint64(40))) + result
    return result


@kernel
def uniform(rng: Stream) -> float:
    """In [0, 1)."""
    return float(np.int64(_bits(rng) >> np.uint64(11))) * 2.0**-53


@kernel
def exponential(rng: Stream) -> float:
    return -math.log(1 - uniform(rng))


@kernel
def normal(rng: Stream) -> float:
    """By the ziggurat method: a point in a random layer, kept if it lies under the bell."""
    while True:
        bits = np.int64(_bits(rng))
        layer = bits & (_LAYERS - 1)
        x = (bits >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        while layer == 0:
            excess = exponential(rng) / _TAIL_START
            if excess * excess < 2 * exponential(rng):
                return math.copysign(_TAIL_START + excess, x)
        height = _HEIGHTS[layer] + uniform(rng) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            return x


@kernel
def index(rng: Stream, n: int) -> int:
    return int(uniform(rng) * n)


@kernel
def accept(rng: Stream, log_ratio: float) -> bool:
    """The Metropolis decision; a ratio that is not a number is refused."""
    chance = uniform(rng)
    # The tangent 1 + x lies below exp(x), and settles most cases.
    return chance < 1 + log_ratio or (log_ratio > -40 and chance < math.exp(log_ratio))


@kernel
def random_scale(rng: Stream, smallest: float, largest: float) -> float:
    """A log-uniform scale, so that some proposals suit the posterior without any tuning."""
    return smallest * (largest / smallest) ** uniform(rng)


@kernel
def truncated_normal(rng: Stream, lower: float, upper: float) -> float:
    """A standard normal variate within the bounds, by rejection from whichever envelope suits."""
    sign = 1.0
    if lower + upper < 0:
        sign, lower, upper = -1.0, -upper, -lower
    nearest = max(lower, 0.0)
    drop = 0.5 * (upper - nearest) * (upper + nearest)
    if math.isnan(drop):
        return sign * lower
    while drop < 2:
        x = lower + (upper - lower) * uniform(rng)
        if accept(rng, 0.5 * (nearest - x) * (nearest + x)):
            return sign * x
    while lower < 0:
        x = normal(rng)
        if lower < x < upper:
            return sign * x
    rate = 0.5 * (lower + math.hypot(lower, 2.0))
    while True:
        x = lower + exponential(rng) / rate
        if x <= upper and accept(rng, -0.5 * (x - rate) ** 2):
            return sign * x
