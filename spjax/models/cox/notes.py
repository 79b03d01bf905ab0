"""What an estimate at the end of its range says, for every cluster and Cox model."""

# These speak of the fit alone. A verdict on the points needs a test, which the method makes.
POISSON_LIMIT = (
    "The Poisson limit was reached: the fitted model has no clusters, and the other cluster "
    "parameters mean nothing."
)
NO_FIELD = "The fitted model gives that type no field."
TOO_NARROW = (
    "The fitted clusters are too tight to measure. Look for duplicated points, or lower r_max."
)
TOO_WIDE = "The fitted clusters are far wider than r_max. Raise r_max, or add terms to the trend."
