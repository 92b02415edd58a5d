"""Angles, such as aspect, whose highest and lowest values are the same direction."""

import re
from collections.abc import Sequence

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import warn

# The lowest value and the period of each convention, in degrees and in radians.
_TURNS = ((0.0, 360.0), (-180.0, 360.0), (0.0, 2 * np.pi), (-np.pi, 2 * np.pi))
# Flat ground has no aspect, and programs give it one of these.
_FLAT = (-1, -9, -99, -999, -9999, 999, 9999)
_ASPECT = re.compile(r"\b(aspect|asp\b|azimuth|exposition|expo\b|wind ?dir|wdir)")
# These words have other senses, so the values must go most of the way round as well.
_DIRECTION = re.compile(r"\b(bearing|direction|dir|heading|orientation|facing|exposure|wd)\b")
_TRANSFORMED = re.compile(r"\b(cos|sin|fold|northness|eastness|ratio|index|beers|tr\b|trans)")
# Steps across the seam that chance, or one cliff, would not give.
_FEWEST_CROSSINGS = 5


def is_circular(name: str, samples: Sequence[Array]) -> bool:
    """Whether values are directions, by their name and range or by a seam between cells.

    Parameters
    ----------
    name : str
        Every name that they go by, such as those of a band and its file.
    samples : sequence of ndarray
        A column of a table, or windows of a raster, with NaN for voids.
    """
    samples = [np.where(np.isin(sample, _FLAT), np.nan, sample) for sample in samples]
    known = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    if known.size == 0:
        return False
    low, high = known.min(), known.max()
    words = re.sub(r"[^a-z]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    words = "" if _TRANSFORMED.search(words) else words
    for start, period in _TURNS:
        slack = 1e-3 * period  # For rounding, as of 2 pi to 6.284.
        within = start - slack <= low and high <= start + period + slack
        # Whole numbers up to 6 are scores, not radians.
        if not within or (period != 360 and not (known % 1).any()):
            continue
        share = (high - low) / period
        # A cosine spans 2, which is under a third of a turn in radians.
        if _ASPECT.search(words) and share > 1 / 3:
            return True
        if share > 3 / 4 and _DIRECTION.search(words):
            return True
        if share > 0.9 and _has_seam([each for each in samples if each.ndim == 2], period):
            return True
    return False


def _has_seam(windows: list[Array], period: float) -> bool:
    """Whether neighbouring cells differ by nearly a turn more often than by about half of one.

    For any amount, large steps are rarer than smaller ones: five times so for pure noise.
    """
    crossings, halves = [np.empty(0)], 0
    for cells in (*windows, *(window.T for window in windows)):
        steps = np.abs(np.diff(cells, axis=0)) / period
        crossings.append(np.fmin(cells[1:], cells[:-1])[steps > 0.8])
        halves += int(((steps > 0.4) & (steps < 0.6)).sum())
    lower_sides = np.concatenate(crossings)
    # A fill of 0 beside high ground has such steps too, but all from one value.
    varied = np.unique(lower_sides).size >= _FEWEST_CROSSINGS
    return varied and lower_sides.size > halves / 2


def warn_if_circular(subject: str, name: str, samples: Sequence[Array]) -> None:
    """`subject` starts the sentence, as in "The raster"."""
    if is_circular(name, samples):
        warn(
            f"{subject} looks like a direction, such as aspect, which is circular: 359 degrees is "
            "next to 0. It is fitted as an amount, so those two count as opposite extremes, with "
            "a false cliff between them. Use northness and eastness instead, which are the cosine "
            "and the sine of the aspect."
        )
