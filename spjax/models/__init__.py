"""Models. Each states its mathematics at one site, and knows nothing of estimators."""
