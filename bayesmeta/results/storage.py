"""The saved form of a fit: one NetCDF file that plain ArviZ opens. See docs/guide/saving.md."""

import json
import os
import sys
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta._version import __version__
from bayesmeta.results import idata, records
from bayesmeta.util.errors import InputError
from bayesmeta.util.files import replacing
from bayesmeta.util.types import Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

FORMAT = 1
_STATE = "state_"
#: Past this many draws × studies, the per-study groups are left to be rebuilt after loading.
_MAX_PER_STUDY = 50_000_000


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that a result depends on."""
    names = ("numpy", "scipy", "pandas", "numba", "pymc", "pytensor", "arviz")
    own = {"bayesmeta": __version__, "python": sys.version.split()[0]}
    return own | {name: metadata.version(name) for name in names}


def save(fit: "Fit", path: str | os.PathLike[str]) -> None:
    import xarray

    per_study = np.prod(fit.shape) * len(fit.studies) <= _MAX_PER_STUDY
    groups = idata.groups(fit, per_study=bool(per_study))
    state = {
        _STATE + name: (
            ("chain", "draw", f"{name}_index")[: values.ndim],
            values.reshape(*fit.shape, -1) if values.ndim > 3 else values,
        )
        for name, values in fit.draws.items()
        if values.size
    }
    stats = groups.get("sample_stats", groups["posterior"].coords.to_dataset()[["chain", "draw"]])
    groups["sample_stats"] = stats.assign(state)
    groups["constant_data"] = (
        groups["observed_data"].rename(y="v").assign(v=("study", fit.studies.v))
    )
    record = {
        "model": records.model_record(fit.model),
        "studies": records.studies_record(fit.studies),
        "settings": records.settings_record(fit.settings),
        "sampler": fit.sampler,
        "log_evidence": fit.log_evidence,
        "draws": {name: values.shape for name, values in fit.draws.items()},
        "versions": fit.versions or versions(),
        **({"sweeps": fit.sweeps} if fit.settings.brief else {}),
    }
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {"bayesmeta_format": FORMAT, "bayesmeta_fit": json.dumps(record)}
    squeezed = {
        f"/{group}": {name: {"zlib": True, "complevel": 1} for name in dataset.data_vars}
        for group, dataset in groups.items()
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=squeezed)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Draws]:
    """A saved file's record and draws. Damage raises OSError, ValueError or a LookupError."""
    import xarray

    with xarray.open_dataset(path, engine="h5netcdf", phony_dims="sort") as root:
        attrs = dict(root.attrs)
    if "bayesmeta_format" not in attrs:
        raise InputError(f"{path} was not saved by bayesmeta. Try arviz.from_netcdf on it.")
    if attrs["bayesmeta_format"] > FORMAT:
        raise InputError(
            f"{path} has format version {attrs['bayesmeta_format']}, but this bayesmeta "
            f"({__version__}) reads up to version {FORMAT}. Upgrade bayesmeta."
        )
    record = json.loads(attrs["bayesmeta_fit"])
    with xarray.open_dataset(path, group="sample_stats", engine="h5netcdf") as state:
        draws = {
            name: state[_STATE + name].to_numpy().reshape(shape) if all(shape) else np.empty(shape)
            for name, shape in record["draws"].items()
        }
    return record, draws
