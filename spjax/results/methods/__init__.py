"""The work behind the methods of `Fit`, as functions of its `FittedModel`."""
