"""Pictures, in Matplotlib. Importing this package imports Matplotlib, so it is done late."""
