"""How figures are written."""

from statistics import median


def spread(values, unit, digits=1):
    """The median, and the range if there is one."""
    middle, low, high = (f"{pick(values):,.{digits}f}" for pick in (median, min, max))
    return f"{middle} {unit}" + (f" ({low} to {high})" if len(values) > 1 else "")


def ratio(ours, theirs):
    return f"{ours / theirs:.2f}×" if theirs else "no ratio"
