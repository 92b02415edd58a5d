"""The response: a record with a named column for each thing that was noted with a value."""

from dataclasses import dataclass, replace

import numpy as np

from geograd.common.aliases import Array

CENSORING_SIGNS = np.array(["=", ">", "<"])
"""Indexed by `Response.censored`, it gives the signs that users read and write."""


@dataclass(frozen=True, eq=False)
class Response:
    """Each column is (rows,), or `None` if the survey lacks it.

    A column that is added here is carried through subsets and saved fits with no further code.

    Attributes
    ----------
    values
        What was measured or counted.
    sizes
        The trials or the exposure behind each value.
    censored
        -1 where the true value is below the one given, 1 where it is above, and else 0.
    levels
        (rows, factors): the number of each row's level of each random intercept.
    times, years
        In years, as `geograd.geo.years` counts them; and the whole year of each row.
    """

    values: Array
    sizes: Array | None = None
    censored: Array | None = None
    levels: Array | None = None
    times: Array | None = None
    years: Array | None = None

    @property
    def columns(self) -> dict[str, Array]:
        """Those that it has, by name."""
        return {name: column for name, column in vars(self).items() if column is not None}

    @property
    def weights(self) -> Array:
        """The sizes, or 1 for each row if there are none."""
        return np.ones(len(self.values)) if self.sizes is None else self.sizes

    def only(self, rows: Array | slice) -> "Response":
        return replace(self, **{name: column[rows] for name, column in self.columns.items()})
