"""The names under which a family gets what is not its mean."""

DISPERSION, ZERO, THRESHOLDS = "dispersion", "zero", "thresholds"
