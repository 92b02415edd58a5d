"""The kernel of a simulated response, with any further ranges and anisotropy."""

from collections.abc import Mapping
from itertools import pairwise

from geograd.common.priors import check_parameter
from geograd.fitting.ranges import required_form
from geograd.gp.kernels import Kernel


def range_defaults(given: Mapping[str, float], values: Mapping[str, float]) -> dict[str, float]:
    """A value for each parameter of the parts that `given` names. `values` has the paper's."""
    form = required_form(given)
    defaults: dict[str, float] = {}
    decays = [form.label(name, "y") for name in form.decays]
    for variance, (earlier, later) in zip(form.variances[1:], pairwise(decays), strict=True):
        shorter = check_parameter(earlier, {**values, **defaults, **given}[earlier])
        defaults |= {form.label(variance, "y"): 1.0, later: shorter / 4}
    return defaults | ({"ratio_y": 2.0, "bearing_y": 0.0} if form.anisotropic else {})


def response_kernel(values: Mapping[str, float]) -> Kernel:
    form = required_form(values)
    named = {name: values[form.label(name, "y")] for name in form.names}
    for earlier, later in pairwise(form.decays):
        form.require_order(earlier, later, named[earlier] > named[later])
    return form.build(named)
