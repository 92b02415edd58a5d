"""What to do with amounts, such as rain or biomass, that are skewed and often exactly 0."""

from geograd.families.base import Remedy

HOLD_ZEROS = Remedy(
    'For true zeros use family="tweedie", or for counts "negbin". For values below a limit of '
    "detection, write that limit in their place and mark them with censored= (--censored).",
    'family="tweedie"',
)
