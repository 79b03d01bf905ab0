# Writes summaries.json: summary functions and cluster fits.
#   Rscript tests/reference/summaries.R tests/reference/summaries.json
suppressMessages(library(spatstat))
options(warn = -1)
out <- list(version = as.character(packageVersion("spatstat")), curves = list(), fits = list())

at <- c(129, 257, 385, 513)
for (name in c("bei", "swedishpines", "redwood", "japanesepines", "spruces", "anemones", "amacrine", "mucosa", "ants")) {
  X <- unmark(get(name))
  # The odd factors keep pairs from lying at exactly one of the distances.
  r <- seq(0, 0.2137 * min(sidelengths(Frame(X))), length.out = 513)
  near <- seq(0, 0.6173 / sqrt(intensity(X)), length.out = 513)
  lambda <- intensity(X) * (0.5 + (X$x - Frame(X)$xrange[1]) / sidelengths(Frame(X))[1])
  three <- c("border", "isotropic", "translate")
  # spatstat rounds a point's distance to the border to its grid of r, so that grid is made fine.
  fine <- seq(0, max(r), length.out = 16385)
  K <- Kest(X, r = fine, correction = three)[seq(1, 16385, 32), ]
  Ki <- Kinhom(X, lambda, r = fine, correction = three, renormalise = FALSE)[seq(1, 16385, 32), ]
  g <- pcf(X, r = r)
  gi <- pcfinhom(X, lambda, r = r, renormalise = FALSE)
  empty <- Fest(X, r = seq(0, max(near), length.out = 2049), eps = sqrt(area(X)) / 1000)[seq(1, 2049, 4), ]
  G <- Gest(X, r = seq(0, max(near), length.out = 16385))[seq(1, 16385, 32), ]
  sigma <- r[257]
  smooth <- function(...) as.numeric(density(X, sigma, at = "points", dimyx = 512, ...))[1:8]
  out$curves[[name]] <- c(list(r = r[at], near = near[at], uniform = smooth(), diggle = smooth(diggle = TRUE)),
    lapply(list(K_border = K$border, K_isotropic = K$iso, K_translation = K$trans, Ki_border = Ki$border,
                Ki_isotropic = Ki$iso, Ki_translation = Ki$trans, g_translation = g$trans, g_isotropic = g$iso,
                gi_translation = gi$trans, F_border = empty$rs, F_km = empty$km, G_border = G$rs, G_km = G$km),
           function(values) values[at]))
}
r <- seq(0, 0.2137, length.out = 513)
K <- Kcross(amacrine, "on", "off", r = r, correction = three)
out$cross <- list(r = r[at], border = K$border[at], isotropic = K$iso[at], translation = K$trans[at],
                  g = pcfcross(amacrine, "on", "off", r = r)$trans[at])
out$bandwidth <- as.numeric(bw.ppl(redwood, ns = 200, diggle = TRUE))

# kppm weighs pairs up to half of its rmax.
described <- function(fit) unname(c(coef(fit), fit$clustpar))
translate <- list(correction = "translate")
for (kind in c("Thomas", "MatClust", "Cauchy", "VarGamma", "LGCP")) {
  out$fits[[kind]] <- list(
    K = described(kppm(redwood ~ 1, kind, rmax = 0.2, statargs = translate)),
    g = described(kppm(redwood ~ 1, kind, rmin = 0.02, rmax = 0.2, statistic = "pcf", statargs = translate)),
    second = described(kppm(redwood ~ 1, kind, method = "clik2", rmax = 0.41)),
    palm = described(kppm(redwood ~ 1, kind, method = "palm", rmax = 0.41)))
}
# On its default 128 by 128 pixels, kppm is a quarter of a standard error from its own limit.
spatstat.options(npixel = c(600, 300))
forest <- function(...) described(kppm(bei ~ elev + grad, "Thomas", data = bei.extra, ...))
out$bei <- list(second = forest(method = "clik2", rmax = 200), palm = forest(method = "palm", rmax = 200),
                quasi = forest(rmax = 100, statargs = c(translate, renormalise = FALSE), improve.type = "quasi",
                               improve.args = list(dimyx = c(50, 100), eps.rmax = 0.001)))

reset.spatstat.options()
fit <- ppm(rescale(swedishpines, 10) ~ x, Strauss(0.699), correction = "none", nd = 400)
half <- owin(c(0, 4.8), c(0, 5))
out$residuals <- sapply(c("raw", "pearson"), function(kind) integral(residuals(fit, kind), half))
jsonlite::write_json(out, commandArgs(TRUE)[1], digits = I(8), auto_unbox = TRUE)
