"""Looking at a pattern before a fit, and checking the fit after."""
