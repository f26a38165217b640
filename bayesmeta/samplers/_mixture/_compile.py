"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they can do without numba's reference counts, which would cost more
# than the arithmetic on a few dozen studies.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions may call, never Python."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry_point(function: Function) -> Function:
    """Compile a function for Python threads to call, cached on disk if anywhere is writable."""
    options = _OPTIONS | {"_nrt": True, "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):
        return numba.njit(**options)(function)


def source_digest() -> str:
    """A digest of every file that holds kernels."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), *folder.parent.glob("_priors.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
