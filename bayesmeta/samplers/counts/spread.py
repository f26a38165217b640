"""The distribution of a function of one or two coordinates, from masses at their rules' nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesmeta.samplers.counts.rule import Rule, interpolated_logs
from bayesmeta.samplers.normal.quadrature import Panels
from bayesmeta.samplers.normal.segments import Function, Segments
from bayesmeta.util.types import Array, Draws


def spread_over(rules: Sequence[Rule], logs: Array, function: Function, tail: float) -> Segments:
    """``logs`` has the log of each node's share, with an axis for each rule."""
    lowers, widths = [], []
    for axis, rule in enumerate(rules):
        lines = np.moveaxis(logs, axis, 0)
        steps, flat = len(lines) - 1, lines.reshape(len(lines), -1)
        # Two panels per step, each with five nodes.
        starts = np.arange(2 * steps) / 2
        places = (starts[:, None] + np.linspace(0, 0.5, 5)).reshape(-1, 1)
        finer = interpolated_logs(flat, places + np.zeros(flat.shape[1]))
        logs = np.moveaxis(finer.reshape(-1, *lines.shape[1:]), 0, axis)
        step = (rule.last - rule.first) / steps
        lowers.append(rule.first + step * starts)
        widths.append(step[0] / 2)
    if len(rules) == 2:
        logs = logs.reshape(len(lowers[0]), 5, -1, 5).swapaxes(1, 2)
    lower = np.stack(np.meshgrid(*lowers, indexing="ij"), axis=-1).reshape(-1, len(rules))
    logs = np.maximum(logs.reshape(-1, *[5] * len(rules)), -600)

    def at(coordinates: Sequence[Array]) -> Array:
        return function([r.centre + r.scale * x for r, x in zip(rules, coordinates, strict=True)])

    return Segments(Panels(lower, np.array(widths) + 0 * lower, logs), at, tail)


def growth(function: Callable[[Draws], Array]) -> float:
    """The power of a large tau with which a function grows, or nearly zero if it does not."""
    near, far = np.abs(np.broadcast_to(function({"tau": np.exp([8.0, 9.0])}), 2))
    return round(np.log(far / near)) if near > 0 and far > 2 * near else 1e-300
