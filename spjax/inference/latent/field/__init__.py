"""An LGCP's field, integrated out by a Gaussian approximation that never forms its covariance.

| module | holds |
|---|---|
| `covariance`, `preconditioner`, `gaussian` | the linear algebra, with one weight for each cell |
| `sites` | the Gaussian factor that stands for each cell's Poisson likelihood |
| `marginal` | the objective; and the sites at the mode, which make it Laplace's approximation |
| `propagation` | the sites by expectation propagation |
| `lattice`, `sensitivity` | from a model to the field's prior, and derivatives in its parameters |
| `posterior`, `ridge` | the parameters' posterior |
| `conditional` | the field under the estimates, for `fit.field()` and `field=True` |
| `fitting`, `joint` | `sp.fit`; and `sp.loss` with `sp.log_joint` |
"""
