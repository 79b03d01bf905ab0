"""Time as part of the domain: dates, periods, covariates that change, quadrature and pairs."""
