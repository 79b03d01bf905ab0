"""What an estimate at the end of its range says, for a determinantal model."""

# These speak of the fit alone. A verdict on the points needs a test, which the method makes.
NO_REPULSION = "The Poisson limit was reached: the fitted model has no repulsion."
MOST_REPULSIVE = (
    "That is the greatest scale at which a process with this kernel exists, at the greatest "
    "fitted intensity."
)
