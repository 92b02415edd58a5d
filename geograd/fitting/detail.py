"""What the option `detail` asks for."""

from collections.abc import Collection
from typing import Any

import numpy as np

from geograd.common.errors import GeogradError

DETAIL_PARAMETERS = ("detail_share", "sigma2_detail", "range_detail")


def check_detail(detail: Any) -> bool | str:
    if isinstance(detail, str) and detail == "auto":
        return detail
    # A fit's attribute holds 0 or 1, and may be given back.
    if isinstance(detail, int | np.integer | np.bool_) and detail in (0, 1):
        return bool(detail)
    raise GeogradError(
        f'detail must be "auto", True or False, not {detail!r}. To fix its size, give detail_share '
        "or range_detail in `priors`."
    )


def has_detail(detail: bool | str, priors: Collection[str], method: str, by_default: bool) -> bool:
    """Naming one of its parameters asks for it too. `by_default` is what "auto" means otherwise."""
    named = [name for name in DETAIL_PARAMETERS if name in priors]
    if named and detail is False:
        raise GeogradError(
            f"`priors` names {named[0]}, which a model with detail=False lacks. Leave out one or "
            "the other."
        )
    if method == "mcmc" and (named or detail is True):
        raise GeogradError(
            'method="mcmc" does not support detail. Use method="auto", or detail=False.'
        )
    return bool(named) or (by_default if detail == "auto" else bool(detail))
