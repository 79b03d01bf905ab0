"""Windows, patterns, rasters, neighbours and quadrature. Host code, in float64."""
