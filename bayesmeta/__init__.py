"""Meta-analysis that reports the whole distribution of effects."""

from bayesmeta._errors import ConvergenceWarning, InputError, InputWarning

__all__ = ["ConvergenceWarning", "InputError", "InputWarning"]
