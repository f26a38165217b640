"""Reference values and small helpers that the tests share."""

import json
import signal
import threading
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmeta as bm

REFERENCE = Path(__file__).parent / "reference"


def cases(name):
    """The parsed contents of reference/<name>.json."""
    return json.loads((REFERENCE / f"{name}.json").read_text())


def table(name):
    """A reference data set, bundled or not, as a plain DataFrame."""
    path = REFERENCE / "data" / f"{name}.csv"
    return pd.read_csv(path if path.exists() else files("bayesmeta") / f"data/files/{name}.csv")


def studies(name):
    """A reference data set as Studies, with no measure."""
    return bm.read_studies(table(name), effect="yi", variance="vi")


def made(y, v, **columns):
    """Studies from plain numbers."""
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, **columns}))


def posterior(fit, name):
    """A variable's draws, shape (chain, draw, ...)."""
    return fit.idata.posterior[name].to_numpy()


def mcse(draws):
    """ArviZ's Monte Carlo standard error of the mean of (chain, draw) values."""
    import arviz

    spread = np.std(draws)
    return (
        spread * float(np.squeeze(arviz.mcse((draws - np.mean(draws)) / spread))) if spread else 0
    )


def assert_mean(draws, expected, error=0.0):
    """The draws' mean is within 4.5 standard errors, counting the expected value's own."""
    draws = np.asarray(draws, dtype=float)
    if draws.ndim == 3:
        errors = np.broadcast_to(error, draws.shape[2])
        for column, value, own in zip(np.moveaxis(draws, 2, 0), expected, errors, strict=True):
            assert_mean(column, value, own)
        return
    assert draws.mean() == pytest.approx(expected, abs=4.5 * np.hypot(mcse(draws), error))


def assert_same_mean(first, second):
    assert_mean(first, np.mean(second), mcse(np.asarray(second, dtype=float)))


def same_cluster(data, column="cluster"):
    codes = data.frame[column].to_numpy()
    return (codes[:, None] == codes).astype(float)


def assert_ctrl_c_stops(sampler, thin):
    """Interrupt a long run, which must end soon and leave no thread behind."""
    before = threading.active_count()
    sampler.draw(1)
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    handler, started = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            sampler.draw(100, thin=thin)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - started < 3
    assert threading.active_count() <= before


def published(truth, weight, *, each=10, se=(0.1, 0.15, 0.2, 0.3), either=False):
    """Studies without chance in them: for each standard error, quantiles of what is published.

    ``truth`` is the distribution of the true effects, or a list of equal parts. Results that are
    not significantly positive, or with ``either`` not significant, are kept with this weight.
    """
    parts, y = truth if isinstance(truth, list) else [truth], []
    true = np.concatenate([part.ppf((np.arange(400) + 0.5) / 400) for part in parts])
    for i, error in enumerate(se):
        x = np.linspace(true.min() - 5 * error, true.max() + 5 * error, 2001)
        density = np.exp(-0.5 * ((x[:, None] - true) / error) ** 2).sum(axis=1)
        below = np.cumsum(density * np.where((abs(x) if either else x) > 1.96 * error, 1, weight))
        y += list(np.interp((np.arange(each) + (i + 0.5) / len(se)) / each, below / below[-1], x))
    return made(y, np.repeat(se, each) ** 2)
