"""What to do with amounts, such as rain or biomass, that are skewed and often exactly 0."""

from geograd.families.base import Remedy

# No option goes with it, since each of these families needs another column first.
HOLD_ZEROS = Remedy(
    'Keep true zeros: family="negbin" holds them, once the values are rounded to whole units. Or '
    'fit whether a value is above 0 with family="probit", and then how much with '
    'family="lognormal". Only a value below a detection limit may be given as half that limit.'
)
