"""Counts and numbers as they are written in the text that users read."""

from typing import Any

import numpy as np


def counted(count: Any, singular: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows".

    :param plural: the noun's plural, if that is not the singular with an s.
    """
    return f"{int(count):,} {singular if count == 1 else plural or f'{singular}s'}"


def rounded(value: Any, digits: int = 3) -> str:
    """Return an estimate to that many significant digits. A large one keeps all its whole part."""
    value = float(np.asarray(value).item()) + 0.0  # The sum turns -0 into 0.
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def as_written(value: Any) -> str:
    """Return a number from the user's table as they would write it: 1966, and not 1966.0."""
    return f"{float(value) + 0.0:.15g}"


def joined(words: list[str]) -> str:
    """Return words as a list in a sentence, such as "a, b and c"."""
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)
