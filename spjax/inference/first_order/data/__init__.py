"""From patterns to the padded arrays that a quadrature's loss is computed from."""
