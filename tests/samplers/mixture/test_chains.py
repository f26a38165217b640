"""What a user is told while the chains' kernels compile."""

import numba

from bayesmeta.samplers import compile
from bayesmeta.samplers.mixture import chains
from bayesmeta.util.progress import Progress


def double(x):
    return 2 * x


def test_compiling_is_announced_once_and_loading_the_cache_never(monkeypatch, tmp_path, capsys):
    class Stub:
        problem, sampler_name = None, "stub"

        def advance(self, *_):
            compile.entry_point(double)(2)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(chains, "empty_trace", lambda *_: None)
    for announcements in (1, 0):
        chains.compile_kernels(Stub(), Progress(""))
        assert capsys.readouterr().err.count("Compiling") == announcements
