# Writes predictions.json: the errors of predicted intensities and counts, and directional K.
#   Rscript tests/reference/predictions.R tests/reference/predictions.json
suppressMessages(library(spatstat))
options(warn = -1)
out <- list(version = as.character(packageVersion("spatstat")))

# Centres of the covariates' pixels.
sites <- expand.grid(x = seq(50, 950, 100), y = seq(50, 450, 100))
out$sites <- as.matrix(sites)
fit <- ppm(bei ~ elev + grad, data = bei.extra, nd = c(800, 400))
found <- predict(fit, locations = sites, se = TRUE)
out$poisson <- list(value = as.numeric(found$estimate), se = as.numeric(found$se))
west <- predict(fit, type = "count", window = owin(c(0, 300), c(0, 500)), se = TRUE)
out$west <- list(value = as.numeric(west$estimate), se = as.numeric(west$se))

# predict() gives a cluster fit the Poisson errors, so these come from its covariance.
thomas <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra, rmax = 100,
               q = 1 / 4, statargs = list(correction = "translate", renormalise = FALSE))
design <- cbind(1, bei.extra$elev[sites], bei.extra$grad[sites])
value <- exp(drop(design %*% coef(thomas)))
out$thomas <- list(value = value, se = value * sqrt(rowSums(design %*% vcov(thomas) * design)))
out$thomas_by_predict <- as.numeric(predict(thomas, locations = sites, se = TRUE)$se)

r <- seq(0, 50.37, length.out = 513)
at <- c(129, 257, 513)
sector <- Ksector(bei, begin = 20.5, end = 70.5, r = r, correction = "translate")
out$sector <- list(r = r[at], value = sector$trans[at])
jsonlite::write_json(out, commandArgs(TRUE)[1], digits = I(8), auto_unbox = TRUE)
