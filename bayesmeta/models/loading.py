"""Opening a saved fit."""

import os
from pathlib import Path
from typing import Any

from bayesmeta.models import registry
from bayesmeta.results import records, storage
from bayesmeta.results.fit import Fit
from bayesmeta.util.errors import InputError, without_input_warnings
from bayesmeta.util.types import Draws


def load(path: str | os.PathLike[str]) -> Fit:
    """Load a fit that was saved with `Fit.save`.

    The file holds only numbers and text, and nothing in it is run. The fit of an extended model can
    therefore be read, but not refitted. A fit that had not converged gives its warning again.

    Parameters
    ----------
    path : str or path-like
        The file to load.

    Returns
    -------
    Fit
        The fit, which otherwise can do everything that the saved one could.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> fit.save("bcg.nc")
    >>> print(f"{bm.load('bcg.nc').summary().loc['mu', 'mean']:.2f}")
    -0.72
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the working directory.")
    try:
        fit = _rebuild(*storage.read(file))
        fit.warn()
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a fit saved by bayesmeta, or is truncated or damaged. Save or copy it "
            "again."
        ) from error
    return fit


def _rebuild(record: dict[str, Any], draws: Draws) -> Fit:
    studies, saved = records.studies_from(record["studies"]), record["model"]
    options = registry.options_from(saved["options"] | {"priors": saved["priors"]})
    options.pop("extension", None)
    if "related" in options:
        options["related"] = records.related_from(options["related"], len(studies))
    if saved["class"] not in registry.MODELS:
        raise InputError(
            f"This fit is of the model {saved['class']!r}, which is not known here. Import the "
            "module that defines it, or upgrade bayesmeta."
        )
    with without_input_warnings():
        model = registry.build(saved["class"], studies, options)
    model.restore(saved)
    settings = records.settings_from(record["settings"])
    fit = Fit(model, draws, record["sampler"], settings, record["log_evidence"], progressbar=True)
    fit.versions, fit.sweeps = record["versions"], record.get("sweeps", 1)
    return fit
