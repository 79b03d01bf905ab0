"""What every likelihood is computed by: rows, an objective, and its moments by autodiff."""
