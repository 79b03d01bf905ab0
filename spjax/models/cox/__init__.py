"""Cox processes: cluster models, and log Gaussian ones."""
