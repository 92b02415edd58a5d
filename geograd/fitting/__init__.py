"""From the arguments of `geograd.fit` to an `Analysis`. Start at `pipeline.fit`.

arguments, options    what was asked for, before and after it is checked
study                 the inputs lined up on one plane and grid
input_surfaces        the fit of each surface that the response is regressed on
observations          the response as arrays, at sites or in cells
specification         the terms, kernel and priors that the options ask for
cautions, provenance  the warnings and the metadata of a fit
analysis, surfaces    the result
"""
