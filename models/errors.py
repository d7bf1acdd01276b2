"""The error for bad input, and the checks on settings that every layer shares."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data or a setting cannot be used. The message says what, where, and the fix."""


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def check_finite(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is finite and above zero."""
    if check_finite(name, value) <= 0:
        raise InputError(f"{name} must be above zero; got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value``, if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_seed(seed: Any) -> int:
    """The seed, if both NumPy and JAX can take it."""
    if check_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2**63; got {seed}.")
    return int(seed)
