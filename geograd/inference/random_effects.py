"""Random effects, and how the rows of the data share them and share sites.

    Z = trend + w(site) + sum over blocks g of B_g b_g,    b_g ~ N(0, sigma2[g] I)

Each B_g is sparse, with a column for each level. `geograd.inference.elimination` has the algebra.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from geograd.common.aliases import Array


def variance_name(name: str) -> str:
    """The parameter that is the variance of a block."""
    return f"sigma2[{name}]"


def indicators(index: Array) -> sparse.csr_array:
    """(rows, groups), with a 1 where a row is in a group. Groups are numbered from 0."""
    count = len(index)
    return sparse.csr_array((np.ones(count), index, np.arange(count + 1)), (count, index.max() + 1))


def combinations(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Of the distinct rows of some columns: where each first is, and which one each row is."""
    index: Array = np.zeros((), np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        index = pd.factorize(index * len(values) + codes)[0]
    return one_row_each(index), index


def one_row_each(index: Array) -> Array:
    """The first row of each group."""
    first = np.full(index.max() + 1, len(index))
    np.minimum.at(first, index, np.arange(len(index)))
    return first


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether each group of rows in `inner` is inside one group of `outer`."""
    return bool((outer[one_row_each(inner)][inner] == outer).all())


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A block of independent normal coefficients with one variance.

    `design` is (rows, levels), and every level has a row. Its entries need not be 1.
    """

    name: str
    design: sparse.csr_array

    @property
    def parameter(self) -> str:
        return variance_name(self.name)

    @property
    def size(self) -> int:
        return int(self.design.shape[1])

    @property
    def levels(self) -> Array | None:
        """The level of each row, if these are intercepts."""
        is_plain = (np.diff(self.design.indptr) == 1).all() and (self.design.data == 1).all()
        return self.design.indices.astype(np.intp) if is_plain else None

    def only(self, rows: Array) -> "RandomEffect":
        design = self.design[rows]
        return RandomEffect(self.name, design[:, np.unique(design.indices)].tocsr())


def intercepts(names: Sequence[str], levels: Array | None) -> tuple[RandomEffect, ...]:
    """From whole numbers (rows, names) that tell each row's level."""
    if levels is None:
        return ()
    return tuple(
        RandomEffect(name, indicators(np.unique(column, return_inverse=True)[1]))
        for name, column in zip(names, levels.T, strict=True)
    )


def covariance_of(effects: Sequence[RandomEffect], values: Mapping[str, float]) -> Array | float:
    """``sum of sigma2[g] B_g B_g'``, as a dense matrix. It is for a few rows."""
    return sum((values[e.parameter] * (e.design @ e.design.T).toarray() for e in effects), 0.0)


class Nesting(NamedTuple):
    """A step from rows or groups to larger groups, which have intercepts if there is a `parameter`.

    `group` has that of each member.
    """

    group: Array
    parameter: str | None


class Layout(NamedTuple):
    """The `nested` steps lead from the rows to the distinct sites. Other blocks are `crossed`."""

    nested: tuple[Nesting, ...]
    crossed: tuple[RandomEffect, ...]

    @classmethod
    def of(cls, site: Array, effects: Sequence[RandomEffect]) -> "Layout":
        """`site` numbers each row's site. The blocks with the most levels are nested first."""
        nested, taken, members = [], set(), np.arange(len(site))
        for effect in sorted(effects, key=lambda effect: -effect.size):
            levels = effect.levels
            if levels is not None and lies_within(members, levels) and lies_within(levels, site):
                levels = site if effect.size == site.max() + 1 else levels
                nested.append(Nesting(levels[one_row_each(members)], effect.parameter))
                members = levels
                taken.add(effect.name)
        if not np.array_equal(members, site):
            nested.append(Nesting(site[one_row_each(members)], None))
        return cls(tuple(nested), tuple(e for e in effects if e.name not in taken))

    @property
    def crossed_size(self) -> int:
        return sum(effect.size for effect in self.crossed)

    def crossed_draws(self, draws: Array) -> dict[str, Array]:
        """Draws (k, crossed_size), cut into those of each block."""
        ends = np.cumsum([effect.size for effect in self.crossed], dtype=int)
        return dict(zip((e.name for e in self.crossed), np.split(draws, ends, 1), strict=False))
