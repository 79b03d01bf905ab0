"""The mathematics of predictions, residuals, summary functions and tests."""
