# Writes spatstat.json, the expected values that the tests compare with.
#   Rscript tests/reference/spatstat.R tests/reference/spatstat.json
suppressMessages(library(spatstat))
out <- list(version = as.character(packageVersion("spatstat")))
described <- function(fit, ...) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit, ...)))))

pines <- rescale(swedishpines, 10)
for (edge in c("none", "border")) for (nd in c(50, 400)) {
  out[[paste("pines", edge, nd, sep = "_")]] <-
    described(ppm(pines ~ 1, Strauss(0.699), correction = edge, nd = nd))
}
out$pines_trend <- described(ppm(pines ~ x + y, Strauss(0.699), correction = "none", nd = 400))
out$pines_dirichlet <- described(ppm(
  quadscheme(pines, as.ppp(gridcentres(Window(pines), 25, 25), Window(pines)), method = "dirichlet"),
  ~1, Strauss(0.699), correction = "none"))

out$bei_poisson <- described(ppm(bei ~ elev + grad, data = bei.extra, nd = c(800, 400)))
thomas <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra, rmax = 100, q = 1 / 4,
               statargs = list(correction = "translate", renormalise = FALSE))
out$bei_thomas <- c(described(thomas), list(cluster = unname(thomas$clustpar)))
out$ants_polygon <- described(ppm(unmark(ants) ~ x + y, nd = 256))
out$amacrine_types <- described(ppm(amacrine ~ marks * x, nd = 256))

jsonlite::write_json(out, commandArgs(TRUE)[1], digits = 8, pretty = TRUE, auto_unbox = TRUE)
