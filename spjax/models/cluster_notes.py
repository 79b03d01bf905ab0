"""What an estimate at the end of its range says, for every cluster and Cox model."""

POISSON_LIMIT = (
    "The Poisson limit was reached: the points show no clustering, and the other cluster "
    "parameters mean nothing. Use sp.Poisson."
)
TOO_NARROW = "The clusters are too tight to measure. Look for duplicated points, or lower r_max."
TOO_WIDE = "The clusters are far wider than r_max. Raise r_max, or add terms to the trend."
