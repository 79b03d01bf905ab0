"""How the points of a Gibbs process act on one another."""
