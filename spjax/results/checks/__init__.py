"""The results of summaries, tests and checks."""
