"""An LGCP's field, integrated out by a Gaussian approximation that never forms its covariance.

| module | holds |
|---|---|
| `covariance`, `preconditioner`, `gaussian` | the linear algebra, with one weight for each cell |
| `sites` | the Gaussian factor that stands for each cell's Poisson likelihood |
| `marginal` | the objective; and the sites at the mode, which make it Laplace's approximation |
| `propagation` | the sites by expectation propagation |
| `lattice`, `sensitivity` | from a model to the field's prior, and derivatives in its parameters |
| `posterior`, `ridge` | the parameters' posterior |
| `fitting`, `surface`, `joint` | `sp.fit`, `fit.field()`, and `sp.loss` with `sp.log_joint` |
"""
