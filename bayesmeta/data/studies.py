"""The validated table of studies that every method takes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, column_names, matrices
from bayesmeta.data.arms import Arms
from bayesmeta.data.measures import find_measure
from bayesmeta.data.phrases import name_rows
from bayesmeta.data.table import RawTable
from bayesmeta.data.tallies import Tallies
from bayesmeta.util import validate
from bayesmeta.util.display import as_html
from bayesmeta.util.errors import InputError, enumerated, listing, warn
from bayesmeta.util.interface import Promising, public
from bayesmeta.util.types import Array

#: Columns that a formula may name even when the table lacks them.
STANDARD_ERRORS = ("se", "sei")
#: The labels before repeats were numbered and blanks filled, where that changed any.
GIVEN_LABELS = "study (as given)"
#: What each effect came from, where that differs between rows.
SOURCES = "effect from"


@public(
    "y",
    "v",
    "labels",
    "frame",
    "measure",
    "covariance",
    "excluded",
    "subset",
    "with_correlation",
    "with_shared_control",
)
@dataclass(frozen=True, eq=False, repr=False)
class Studies(metaclass=Promising):
    """An immutable table of effect sizes with their sampling variances, labels and other columns.

    Make one with `read_studies`, `effect_sizes` or `datasets.load`, not by calling the class.

    Examples
    --------
    >>> studies = bm.datasets.load("bcg")
    >>> len(studies), studies.measure, studies.labels[0]
    (13, 'RR', 'Aronson 1948')
    """

    # Columns study, yi and vi first, then the source's others; indexed by row as in `excluded`.
    indexed: pd.DataFrame
    measure_code: str | None = None
    # (row, label, reason) of each row that was left out.
    left_out: tuple[tuple[int, str, str], ...] = ()
    # A scipy.sparse CSR array whose diagonal is vi. An assumed correlation has none.
    known_covariance: Any = None
    # (cluster column, correlation), when the covariance rests on an assumed correlation.
    assumed_correlation: tuple[str, float] | None = None
    # (role, column) pairs: which column of the source served as what.
    roles: tuple[tuple[str, str], ...] = ()
    # Sentences on what reading skipped, converted or corrected.
    notes: tuple[str, ...] = ()
    # Sentences on what looked wrong during reading; the audit repeats them.
    doubts: tuple[str, ...] = ()
    # Whether rows are numbered as in a file, header included, or by position from 1.
    in_file: bool = False
    # (note or doubt, the same without its advice to name a cluster)
    unadvised: tuple[tuple[str, str], ...] = ()
    # The source's counts, turned as the effects are. `counts_of` gives those of these rows.
    tallies: Tallies | None = None
    # The source's summaries of two arms, if the measure is one whose effects can share an arm.
    arms: Arms | None = None
    # The columns that group the effects, when the covariance is that of shared control arms.
    control_groups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.indexed, pd.DataFrame) or "vi" not in self.indexed:
            raise InputError("Make Studies with read_studies(), which checks the data.")

    def __len__(self) -> int:
        return len(self.indexed)

    @property
    def y(self) -> Array:
        """A read-only array of the effect sizes on the analysis scale, where ratios are logged."""
        return self._numbers("yi")

    @property
    def v(self) -> Array:
        """A read-only array of the sampling variances of `y`."""
        return self._numbers("vi")

    @property
    def labels(self) -> list[str]:
        """A list with one distinct label per study."""
        return list(self.indexed["study"])

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table as a DataFrame, with ``study``, ``yi`` and ``vi`` first."""
        return self.indexed.reset_index(drop=True).copy()

    @property
    def measure(self) -> str | None:
        """The code of the effect measure, such as ``"RR"``, or None if it is not known."""
        return self.measure_code

    @property
    def covariance(self) -> Array | None:
        """The sampling covariance matrix as an array, or None if the studies have none."""
        return self.sparse_covariance.toarray() if self.has_covariance else None

    @property
    def has_covariance(self) -> bool:
        return self.known_covariance is not None or self.assumed_correlation is not None

    @cached_property
    def sparse_covariance(self) -> Any:
        """The covariance as a sparse matrix, or None. An assumed one is built on first use."""
        if self.assumed_correlation is None:
            return self.known_covariance
        cluster, rho = self.assumed_correlation
        matrices.require_small_clusters(
            self.column(cluster),
            cluster,
            "This needs the assumed correlation as a matrix. Name the column that says which "
            "effects share participants, or assume no correlation (leave out --correlation).",
        )
        return matrices.common_correlation(self.v, self.cluster_codes(cluster), rho)

    @property
    def error_cluster(self) -> str | None:
        """The column whose groups hold all correlated sampling errors, if one was named."""
        if self.assumed_correlation is not None:
            return self.assumed_correlation[0]
        whole = (name for name in self.control_groups if not self._blank(self.column(name)).any())
        return next(whole, None)

    def without_covariance(self) -> "Studies":
        return replace(self, known_covariance=None, assumed_correlation=None, control_groups=())

    def require_room_for(self, cluster: str) -> None:
        """Refuse a model's clusters if, with the sampling covariance, they link too much."""
        if self.assumed_correlation is not None:
            names = cluster, self.assumed_correlation[0]
            matrices.require_small_crossing(
                self.cluster_codes(names[0]), self.cluster_codes(names[1]), names
            )
        elif self.known_covariance is not None:
            matrices.require_small_joint_blocks(
                self.known_covariance, self.column(cluster), cluster, self.labels
            )

    @property
    def excluded(self) -> pd.DataFrame:
        """A DataFrame of the rows that were left out, with ``row``, ``study`` and ``reason``.

        The rows of a file are numbered as a spreadsheet shows them, and those of a DataFrame from
        1.
        """
        return pd.DataFrame(sorted(self.left_out), columns=["row", "study", "reason"])

    def subset(self, keep: Any) -> "Studies":
        """Select some of the studies.

        Parameters
        ----------
        keep : array_like of bool
            One value per study, which is True for the studies to keep. At least one must be True.

        Returns
        -------
        Studies
            The selected studies, with their part of any sampling covariance.

        Examples
        --------
        >>> studies = bm.datasets.load("bcg")
        >>> len(studies.subset(studies.frame["alloc"] == "random"))
        7
        """
        mask = np.asarray(keep)
        if mask.dtype != bool or mask.shape != (len(self),) or not mask.any():
            raise InputError(
                f"keep must hold {len(self)} values True or False, at least one of them True, "
                "such as studies.frame['year'] > 1960."
            )
        return self.take(np.flatnonzero(mask))

    def with_correlation(self, *, cluster: str, rho: float) -> "Studies":
        """Assume that the sampling errors within each cluster have the correlation ``rho``.

        The covariance of two effects in one cluster becomes ``rho * sqrt(v_i * v_j)``.

        Parameters
        ----------
        cluster : str
            The column that says which effects share participants. Rows without a value in it are
            left out, with a warning.
        rho : float
            The assumed correlation. It must be below 1, and above −1/(m − 1) if the largest cluster
            has m effects.

        Returns
        -------
        Studies
            A copy of the studies with this sampling covariance.

        Examples
        --------
        >>> schools = bm.datasets.load("konstantopoulos2011")
        >>> covariance = schools.with_correlation(cluster="district", rho=0.5).covariance
        >>> print(f"{covariance[0, 0]:.3f} {covariance[0, 1]:.3f}")
        0.118 0.059
        """
        if self.known_covariance is not None:
            raise self._has_one_already()
        studies = self.complete([cluster])
        codes = studies.cluster_codes(cluster)
        lowest = -1 / max(int(np.bincount(codes).max()) - 1, 1)
        if not lowest < validate.number("rho", rho) < 1:
            raise InputError(f"rho must lie above {lowest:.3g} and below 1; got {rho!r}.")
        return replace(studies, assumed_correlation=(cluster, float(rho)))

    def with_shared_control(self, *, group: str | Sequence[str]) -> "Studies":
        """Allow for effects that compare several treatments with one control arm.

        Their sampling covariance is computed from the summary statistics of the arms, for MD, SMD,
        ROM, RD, OR, RR and IRR. The formula for SMD is that of Gleser and Olkin (2009). Each row
        must have the whole control arm, and the rows of a group must agree on it.

        Parameters
        ----------
        group : str or list of str
            The column, or combination of columns, whose value is the same in the rows that share a
            control arm. A row without a value shares no arm.

        Returns
        -------
        Studies
            A copy of the studies with this sampling covariance. The effects and their variances are
            unchanged.

        References
        ----------
        Gleser and Olkin (2009). Stochastically dependent effect sizes. In The Handbook of Research
        Synthesis and Meta-Analysis, second edition.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"paper": [1, 1], "ai": [12, 7], "n1i": 50, "ci": 20, "n2i": 50})
        >>> studies = bm.effect_sizes(table, "RR").with_shared_control(group="paper")
        >>> print(f"{studies.covariance[0, 1]:.3f}")
        0.030
        """
        from bayesmeta.data import shared_control  # It reads columns, and so builds on this module.

        if self.has_covariance and not self.control_groups:
            raise self._has_one_already()
        by: list[Any] = list(group) if isinstance(group, list | tuple) else [group]
        matrix = shared_control.covariance(self, by, self._group_codes(by))
        if matrix is None:
            warn(
                f"No two rows have the same {enumerated([repr(name) for name in by])}, so no "
                "control arm is shared and the studies stay independent."
            )
            return self.without_covariance()
        return replace(self, known_covariance=matrix, control_groups=tuple(by))

    def _group_codes(self, by: list[str]) -> Array:
        """Numbers for the combinations of some columns. A row with a blank has its own."""
        if not by:
            raise InputError("group must name the column that says which effects share a control.")
        blank = np.zeros(len(self), bool)
        for name in by:
            if (own := self._blank(self.column(name))).any():
                warn(
                    f"Column {name!r} has no value in {self.name_rows(own)}, so no control arm "
                    "was taken to be shared there."
                )
            blank |= own
        keys = np.column_stack([*map(self.cluster_codes, by), np.cumsum(blank) * blank])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def _has_one_already(self) -> InputError:
        source = "a known covariance"
        if self.control_groups:
            source = "the covariance of shared control arms"
        elif self.assumed_correlation is not None:
            source = "an assumed correlation"
        return InputError(
            f"These studies have {source} already; use one or the other. To combine them, build "
            "one matrix and give it to read_studies as covariance=."
        )

    def _numbers(self, column: str) -> Array:
        values = self.indexed[column].to_numpy(dtype=float, copy=True)
        values.flags.writeable = False
        return values

    def column(self, name: str) -> pd.Series:
        """A column by name. ``study`` keeps its repeats here, so that it can be the cluster."""
        if isinstance(name, str) and name not in self.indexed:
            if name in STANDARD_ERRORS:
                return np.sqrt(self.indexed["vi"])
            if name == dict(self.roles).get("label"):
                name = "study"
        name = column_names.resolve(name, self.indexed.columns)
        return self.indexed[
            GIVEN_LABELS if name == "study" and GIVEN_LABELS in self.indexed else name
        ]

    def raw_table(self) -> RawTable:
        """The columns as the readers take them, to look for summaries after reading."""
        columns = {str(name): x.to_numpy() for name, x in self.indexed.items()}
        return RawTable(columns, self.indexed.index.to_numpy(), self.in_file)

    def cluster_codes(self, cluster: str) -> Array:
        """Cluster numbers from 0, in order of first appearance."""
        return np.asarray(pd.factorize(self.column(cluster))[0])

    def take(self, rows: Array) -> "Studies":
        known = None if self.known_covariance is None else self.known_covariance[rows][:, rows]
        return replace(self, indexed=self.indexed.iloc[rows], known_covariance=known)

    def name_rows(self, mask: Any) -> str:
        """Rows for a message, such as "rows 2 (Smith), 5 (Lee)"."""
        labels = self.indexed["study"][np.asarray(mask)]
        named = list(labels) if "label" in dict(self.roles) else None
        return name_rows(labels.index, named, in_file=self.in_file)

    def name_studies(self, rows: Iterable[int]) -> str:
        """`name_rows` by position, with the numbers that stand for labels in other results."""
        mask = np.isin(np.arange(len(self)), list(rows))
        labels, name = self.indexed["study"][mask], self.name_rows(mask)
        if "label" in dict(self.roles) or list(labels) == list(map(str, labels.index)):
            return name
        return f"{name} ({'study' if len(labels) == 1 else 'studies'} {listing(labels)})"

    def complete(self, columns: Iterable[str]) -> "Studies":
        """Leave out, with a warning, the rows that lack a value in any of the columns."""
        found = {name: self.column(name) for name in columns}
        return self._without({f"no value in {c!r}": self._blank(x) for c, x in found.items()})

    def _blank(self, column: pd.Series) -> Array:
        blank = column.isna()
        if column.dtype.kind == "O":
            is_label = column.name in ("study", GIVEN_LABELS, dict(self.roles).get("label"))
            blank |= column.astype(str).str.strip().isin([""] if is_label else cell_values.MISSING)
        return np.asarray(blank)

    def _without(self, reasons: Mapping[str, Array]) -> "Studies":
        """Leave out and record the rows of each mask."""
        gone, left_out, messages = np.zeros(len(self), bool), list(self.left_out), []
        for reason, mask in reasons.items():
            if (fresh := mask & ~gone).any():
                left_out += [(r, name, reason) for r, name in self.indexed["study"][fresh].items()]
                messages.append(f"{self.name_rows(fresh)}: {reason}")
                gone |= fresh
        if not messages:
            return self
        if gone.all():
            raise InputError(f"No study is left: {'; '.join(messages)}. Fill in these values.")
        warn(f"Left out {'; '.join(messages)}. See .excluded.")
        return replace(self.take(np.flatnonzero(~gone)), left_out=tuple(left_out))

    def heading(self, cluster: str | None = None) -> str:
        parts = [f"{len(self):,} {'study' if len(self) == 1 else 'studies'}"]
        if cluster is not None and (count := len(set(self.cluster_codes(cluster)))) < len(self):
            parts = [f"{len(self):,} effects in {count:,} cluster{'s' * (count > 1)}"]
        if self.measure_code:
            parts.append(find_measure(self.measure_code).analysed)
        if renamed := [f"{role} from {column!r}" for role, column in self.roles if role != column]:
            parts.append(", ".join(renamed))
        if plain := [role for role, column in self.roles if role == column]:
            parts.append(f"column{'s' * (len(plain) > 1)} {', '.join(plain)}")
        if self.has_covariance:
            parts.append("correlated sampling errors")
        if self.left_out:
            parts.append(f"{len(self.left_out):,} left out")
        return "; ".join(parts)

    def __repr__(self) -> str:
        return f"{self.heading()}\n{self.frame.to_string(max_rows=12, max_cols=10)}"

    def _repr_html_(self) -> str:
        return as_html([self.heading(), self.frame])
