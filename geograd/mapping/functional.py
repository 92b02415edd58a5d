"""What the evaluator needs of a linear functional of the surfaces: a value or an average."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places
from geograd.quantities.chain_rule import ModelDraws
from geograd.quantities.point_moments import Variates


class Moments(Protocol):
    """The moments of a functional of some surfaces at a batch of places.

    A `run` or a `part` is a slice of the batch, with both its ends given.
    """

    def normal(self, name: str, run: slice) -> tuple[Array, Array]:
        """For a surface whose posterior is normal: what `NormalSummaries` takes."""

    def sampler(self, name: str, run: slice, variates: Variates) -> Callable[[slice], Array]:
        """Gives draws (parts, places, draws) of one surface, for any part of a run."""

    def combined(self, draws: dict[str, Array], part: slice, members: Array | slice) -> ModelDraws:
        """Joins the surfaces' draws by the chain rule. `members` are those of the response."""


class Functional(Protocol):
    """A linear functional that can be centred on any valid place. Its draws are of `dtype`.

    It is a frozen dataclass, so that a task can replace its `analysis` by one with fewer cells.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def analysis(self) -> Analysis: ...

    @property
    def dtype(self) -> type: ...

    @property
    def parts(self) -> int:
        """3 for a value and its gradient, or 6 with the second derivatives."""

    def moments(
        self, places: Places, names: Sequence[str], strides: Mapping[str, int]
    ) -> Iterator[tuple[Array, Moments]]:
        """Batches of the places, by their rising numbers, and the named surfaces' moments there.

        A place at which the functional is not defined is in no batch.
        """

    def joint_normals(
        self, name: str, places: Places, members: Array, rng: np.random.Generator, exact: bool
    ) -> Array:
        """Normals (places, parts, draws) that make a surface's draws joint across distinct places.

        Unless `exact`, all components of a mixture may take the correlations of the central one.
        """
