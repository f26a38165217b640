"""Compiled functions of a PyMC model, shared by models that differ only in their numbers.

PyTensor builds a model's data and prior parameters into the code that it compiles, so every refit
would compile anew. Here those numbers become arguments. What remains of the graph is compiled once
in a process, and PyTensor finds it in its cache on disk in the next. Importing this loads PyMC.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.model.core import ValueGradFunction
from pytensor.graph import Constant, FunctionGraph, graph_replace
from pytensor.tensor.rewriting.basic import topo_constant_folding
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.variable import TensorConstant

from bayesmeta.util.types import Array, Draws

_MOST_KEPT = 32
#: Rewrites that make a graph stable or quick look for these, as in log(1 + x) and x ** 2.
_PLAIN_NUMBERS = frozenset({0.0, 0.5, 1.0, 2.0, np.inf})
#: Fewer integers than this are likely to be a shape, which PyTensor needs to see.
_FEWEST_INTEGERS = 5


class _Kept(threading.local):
    """The functions last used. Each thread has its own, since they hold their working memory."""

    def __init__(self) -> None:
        self._functions: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if not _is_hashable(key):  # a user's own operation need not be
            return make()
        key = key, pytensor.config.numba__fastmath  # which changes how a function rounds
        function = self._functions.pop(key, None) or make()
        self._functions[key] = function
        if len(self._functions) > _MOST_KEPT:
            del self._functions[next(iter(self._functions))]
        return function


_KEPT = _Kept()


def _is_hashable(key: Any) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


class _Template:
    """Expressions of a model's unbounded variables, with their numbers taken out."""

    def __init__(self, model: Any, outputs: Sequence[Any]) -> None:
        graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
        topo_constant_folding.rewrite(graph)
        nodes = graph.toposort()
        used = dict.fromkeys([*(x for node in nodes for x in node.inputs), *graph.outputs])
        self.constants = [x for x in used if _is_data(x)]
        self.shared = [x for x in used if isinstance(x, TensorSharedVariable)]
        self._inputs = [*model.value_vars, *self.constants, *self.shared]
        self._outputs, self._used = graph.outputs, used
        self.names = [x.name for x in model.value_vars]
        self.names += [f"number {i}" for i in range(len(self.constants) + len(self.shared))]
        self.key = (model.check_bounds, *self.names, _structure(self._inputs, nodes, graph.outputs))

    def build(self) -> tuple[list[Any], list[Any]]:
        """New inputs, the model's variables first, and the outputs in terms of them."""
        inputs = [x.type(name) for x, name in zip(self._inputs, self.names, strict=True)]
        pairs = [pair for pair in zip(self._inputs, inputs, strict=True) if pair[0] in self._used]
        return inputs, graph_replace(self._outputs, pairs)


def _is_data(variable: Any) -> bool:
    if not isinstance(variable, TensorConstant):
        return False
    values = variable.data
    if values.dtype.kind in "iu":
        return bool(values.size >= _FEWEST_INTEGERS)
    if values.dtype.kind != "f":
        return False
    distinct = np.unique(np.abs(values))
    return len(distinct) > 1 or not _PLAIN_NUMBERS.issuperset(distinct)


def _structure(inputs: list[Any], nodes: list[Any], outputs: list[Any]) -> Hashable:
    """A value that is equal for two graphs only if they compute the same from their inputs."""
    places = {x: i for i, x in enumerate([*inputs, *(y for node in nodes for y in node.outputs)])}

    def place(x: Any) -> Hashable:
        if x in places:
            return places[x]
        if isinstance(x, TensorConstant):
            return x.type, x.data.shape, x.data.tobytes()
        return (x.type, repr(x.data)) if isinstance(x, Constant) and _is_brief(x.data) else x

    steps = tuple((node.op, *map(place, node.inputs)) for node in nodes)
    return tuple(x.type for x in places), steps, tuple(map(place, outputs))


def _is_brief(value: Any) -> bool:
    """Whether the repr of a constant that is no tensor says all there is to it."""
    return value is None or isinstance(value, slice) or np.isscalar(value)


class Compiled:
    """Some expressions of a model's unbounded variables, as a function of a point."""

    def __init__(self, model: Any, outputs: Sequence[Any]) -> None:
        template = _Template(model, outputs)

        def make() -> Any:
            with model:
                inputs, outputs = template.build()
                function = pm.compile(inputs, outputs, random_seed=0, on_unused_input="ignore")
            function.trust_input = True
            return function

        self._function = _KEPT.get(template.key, make)
        self._names = [variable.name for variable in model.value_vars]
        self._constants = [np.array(constant.data) for constant in template.constants]
        self._shared = template.shared

    def __call__(self, point: Draws) -> list[Array]:
        """The point's values must be arrays of the right types, for nothing checks them."""
        shared = [variable.get_value(borrow=True) for variable in self._shared]
        return list(self._function(*map(point.__getitem__, self._names), *self._constants, *shared))

    def number(self, point: Draws) -> float:
        """The value of a single scalar expression."""
        return float(self(point)[0])


class Gradient:
    """The log density and its gradient in some variables, which are joined in one vector.

    ``function`` is what ``pymc.NUTS`` takes. It expects ``numbers`` among a point's values.
    """

    def __init__(self, model: Any, logp: Any, variables: Sequence[Any], point: Draws) -> None:
        template = _Template(model, [logp])
        self.names = [variable.name for variable in variables]
        self._shapes = {name: point[name].shape for name in self.names}
        self.size = sum(point[name].size for name in self.names)
        values = [np.array(x.data) for x in template.constants]
        values += [x.get_value() for x in template.shared]
        self.numbers = dict(zip(template.names[len(model.value_vars) :], values, strict=True))
        given = point | self.numbers

        def make() -> Any:
            inputs, outputs = template.build()
            named = {x.name: x for x in inputs}
            moving = [named.pop(name) for name in self.names]
            rest = {x: given[name] for name, x in named.items()}
            with model:
                return ValueGradFunction(
                    outputs,
                    moving,
                    rest,
                    initial_point=point,
                    ravel_inputs=True,
                    trust_input=True,
                    on_unused_input="ignore",
                )

        shapes = tuple(given[name].shape for name in template.names)
        self.function = _KEPT.get((template.key, *self.names, shapes), make)

    def given(self, point: Draws) -> Callable[[Array], tuple[Array, Array]]:
        """The function of the vector, with the other variables as at this point. Use it at once."""
        self.function.set_extra_values(point | self.numbers)
        return self.function  # type: ignore[no-any-return]

    def logp(self, point: Draws) -> float:
        return float(self.given(point)(self.joined(point))[0])

    def joined(self, point: Draws) -> Array:
        return np.concatenate([point[name].ravel() for name in self.names])

    def split(self, vectors: Array) -> Draws:
        """The variables in an array whose last axis is the vector."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(vectors, ends[:-1], axis=-1), strict=True)
        return {name: x.reshape((*x.shape[:-1], *shape)) for (name, shape), x in parts}
