"""How the kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

from bayesmeta.samplers.cache import KernelCache
from bayesmeta.samplers.linking import link_only

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Kernels never allocate, so they can do without numba's reference counts, which would cost
    # more than the arithmetic on a few dozen studies and add a third to the time to compile.
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": False,  # if left unset, it is inherited from the first caller
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function for compiled callers only. A call from Python crashes the interpreter."""
    return numba.njit(no_cpython_wrapper=True, **link_only(), **_OPTIONS)(function)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that its loops use SIMD instructions."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
    return numba.njit(no_cpython_wrapper=True, **link_only(), **options)(function)


def element_kernel(function: Function) -> Function:
    """A `kernel` on numbers, to be inlined into the loop of a `vector_kernel`."""
    options = _OPTIONS | {"fastmath": {"contract"}, "forceinline": True}
    return numba.njit(no_cpython_wrapper=True, **link_only(), **options)(function)


def inline_kernel(function: Function) -> Function:
    """Code that becomes part of each kernel that calls it, under that kernel's rules for sums."""
    return numba.njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function)


def entry_point(function: Function, *, reference_counts: bool = True) -> Function:
    """Compile a function for Python threads to call, cached on disk if anywhere is writable.

    Without reference counts it compiles faster, but must not allocate or take a NumPy generator.
    """
    compiled = numba.njit(**_OPTIONS | {"_nrt": reference_counts, "nogil": True})(function)
    with suppress(RuntimeError, OSError):
        # This is where cache=True would put numba's own. There is no public way to set another.
        compiled._cache = KernelCache(function)  # noqa: SLF001
    return compiled
