"""Finding numbers that probably stand for no value, such as -999, in order to warn of them."""

import numpy as np

from .column import Column

_USUAL = [
    # Two to seven nines, with the point anywhere after the second: -99, -99.9, -999 and so on.
    *(-(10**digits - 1) / 10**places for digits in range(2, 8) for places in range(digits - 1)),
    *(999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, -32767.0, -32768.0, 32767.0, 65535.0),
    *(-888.0, -8888.0, -7777.0, 1e20, 1e30, -1e30, 9.96921e36, -9.96921e36),
]
_USUAL_IF_REPEATED = [*_USUAL, 99.0, 99.9, 99.99, 999.99, 9999.99]
_MOST_ON_A_SIDE = 3
_SAMPLE = 20_000


def _among(code: float, codes: list[float]) -> bool:
    return bool(np.isclose(code, codes, rtol=1e-6, atol=0).any())


def is_usual_code(value: float) -> bool:
    """Return whether a number is one that often stands for no value, such as -999."""
    return _among(value, _USUAL_IF_REPEATED)


def _distinct_sample(seen: np.ndarray) -> np.ndarray:
    """Return the distinct values in order. Of a long column, return both tails and a sample of the
    rest.
    """
    sample = np.unique(seen[:: len(seen) // _SAMPLE + 1])
    reach = min(_MOST_ON_A_SIDE, len(sample) - 1)
    return np.union1d(sample, seen[(seen < sample[reach]) | (seen > sample[-1 - reach])])


def _is_likely_code(code: float, count: int, rest: np.ndarray, gap: float, any_value: bool) -> bool:
    """Return whether an extreme value, seen `count` times, lies too far from the rest to be real.

    `rest` holds the other values, distinct and in order, and `gap` is their distance from the
    nearest suspect. Without `any_value`, only the usual codes are suspected.
    """
    trim = len(rest) // 10 + (len(rest) > 5)  # There may be codes on the other side too.
    spread = (rest[-1 - trim] - rest[trim]) * len(rest) / (len(rest) - 2 * trim)
    negative = code < 0 <= rest[0]
    if _among(code, _USUAL) and (negative or gap > 0.5 * (rest[-1] - rest[0])):
        return True
    if count < 2 or not any_value:
        return False
    if code == 0:  # Dry days are real, but no air pressure is zero.
        return len(rest) >= 10 and gap > 5 * (rest[-1] - rest[0])
    clear = len(rest) >= 5 and gap > 10 * np.median(np.diff(rest))
    if _among(code, _USUAL_IF_REPEATED):
        return gap > 3 * spread or (clear and gap > 0.25 * spread)
    if negative and clear and code % 1 == 0 and count > 2 and gap > 0.05 * spread:
        return True
    if len(rest) < 5:
        return len(rest) > 1 and gap > 20 * spread
    return gap > (1.5 if count > 2 else 4) * max(spread, rest[-2] - rest[1 + (len(rest) > 20)])


def _likely_codes(values: np.ndarray, any_value: bool) -> list[float]:
    """Return those of the three lowest and three highest values that seem to be codes."""
    seen = values[~np.isnan(values)]
    distinct = _distinct_sample(seen) if len(seen) else seen
    if len(distinct) == 1:
        return [x for x in distinct.tolist() if abs(x) > 900 and _among(x, _USUAL)]
    codes = set()
    for inwards in (distinct, distinct[::-1]):
        outer = inwards[:-1][:_MOST_ON_A_SIDE].tolist()
        counts = [int(np.count_nonzero(seen == x)) for x in outer]
        for size in range(1, len(outer) + 1):
            rest, gap = np.sort(inwards[size:]), abs(inwards[size] - inwards[size - 1])
            if size > 1 and len(rest) <= size + 1:  # Too few are left to be the real values.
                break
            for code, count in zip(outer[:size], counts, strict=False):
                if _is_likely_code(code, count, rest, gap, any_value):
                    codes.add(code)
    return sorted(codes)


def _spelled(code: float) -> float:
    """As briefly as `missing` will still match it."""
    if code % 1 == 0 and abs(code) < 1e9:
        return int(code)
    short = float(f"{code:.7g}")
    return short if code in (short, float(np.float32(short))) else code


def likely_codes(values: np.ndarray, any_value: bool) -> list[float]:
    """Return the numbers that `warn_of_codes` would name, each spelled as `missing` takes it."""
    with np.errstate(over="ignore", invalid="ignore"):
        return list(map(_spelled, _likely_codes(values, any_value)))


def warn_of_codes(column: Column, values: np.ndarray, any_value: bool) -> None:
    """Warn of a usual code that lies far from a column's other values [N].

    With `any_value`, warn of any repeated value that does so.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        codes = _likely_codes(values, any_value)
        spelled = list(map(_spelled, codes))
    if codes:
        column.warn(
            np.isin(values, codes),
            "looks like a code for a missing value, but is used as a number. If it is one, give "
            f"{column.options.also_missing(spelled)}.",
        )
