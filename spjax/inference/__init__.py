"""The ways to estimate a model, with a subpackage for each."""
