"""Studies: reading them and checking them."""

from bayesmeta.data._read import read_studies
from bayesmeta.data._studies import Studies

__all__ = ["Studies", "read_studies"]
