"""The statistician's calls: input checks, float64, warnings, and results in NumPy."""
