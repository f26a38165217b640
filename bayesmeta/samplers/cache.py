"""Compiled kernels on disk. The cache only saves time, so no fault in it may stop a fit."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

_SAMPLERS = Path(__file__).parent
#: Files that no kernel uses. Any other counts, so a new or renamed file cannot leave a stale cache.
_UNUSED_BY_KERNELS = (
    "pymc.py",
    "steps.py",
    "mixture/probit.py",
    "mixture/truncated.py",
    "mixture/count_step.py",
    "mixture/clustered/step.py",
)


def sources() -> list[Path]:
    """The files whose change makes the kernels compile again."""
    unused = {_SAMPLERS / name for name in _UNUSED_BY_KERNELS}
    return sorted(set(_SAMPLERS.rglob("*.py")) - unused)


def source_digest() -> str:
    """A digest of the sources, short enough for paths on Windows."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources())).hexdigest()[:16]


class _NamedBySources(caching.CompileResultCacheImpl):
    """numba watches only the entry point's own file, and unpickles an index before judging it."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return str(super().get_filename_base(f"{fullname}-{source_digest()}", abiflags))


class KernelCache(caching.FunctionCache):
    """Treats a file that does not load as missing. Unpickling can raise any exception."""

    _impl_class = _NamedBySources

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # Saving reads the index first, so a damaged one has to be emptied.
            with suppress(OSError):
                self.flush()
                super().save_overload(sig, data)
