"""The posterior of a Gibbs model, whose normalising constant is unknown."""
