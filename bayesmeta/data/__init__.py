"""Studies: reading them, computing their effect sizes and checking them."""

from bayesmeta.data._audit import check
from bayesmeta.data._read import effect_sizes, read_studies
from bayesmeta.data._sources import read_table as read_table
from bayesmeta.data._studies import Studies

__all__ = ["Studies", "check", "effect_sizes", "read_studies"]
