# Writes interactions.json: each interaction that spatstat shares, at spjax's quadrature points.
#   Rscript tests/reference/interactions.R tests/reference/interactions.json
suppressMessages(library(spatstat))
out <- list(version = as.character(packageVersion("spatstat")))

# Counting weights on an n by n grid over the window, less any border.
scheme <- function(X, n, border) {
  inner <- trim.rectangle(Frame(X), border)
  dummy <- as.ppp(gridcentres(inner, n, n), Window(X))
  all <- superimpose(unmark(X), dummy, check = FALSE)
  cell <- function(v, range) pmin(floor((v - range[1]) / diff(range) * n + 1e-6), n - 1)
  tile <- ifelse(inside.owin(all, w = inner), cell(all$x, inner$xrange) * n + cell(all$y, inner$yrange), -1)
  w <- area(inner) / n^2 / ave(tile, tile, FUN = length)
  if (!is.multitype(X)) return(quad(X, dummy, w))
  types <- levels(marks(X))
  place <- rep(seq_along(w), length(types))
  type <- factor(rep(types, each = length(w)), types)
  extra <- place > npoints(X) | type != marks(X)[pmin(place, npoints(X))]
  quad(X, all[place[extra]] %mark% type[extra], c(w[seq_len(npoints(X))], w[place[extra]]))
}
fitted <- function(X, trend, interaction, edge = "none", border = 0, n = 60, variance = TRUE) {
  fit <- ppm(scheme(X, n, border), trend, interaction, correction = edge, rbord = border)
  se <- if (variance) sqrt(diag(vcov(fit)))
  list(coef = unname(coef(fit)), se = unname(se), loglik = as.numeric(logLik(fit, warn = FALSE)))
}

pines <- rescale(swedishpines, 10)
shared <- list(
  strauss = Strauss(0.699), hard_core = Hardcore(0.2), strauss_hard_core = StraussHard(0.699, 0.2),
  soft_core = Softcore(0.5), multiscale = PairPiece(c(0.451, 0.751, 1.051)), area = AreaInter(0.35),
  geyer = Geyer(0.75, 2), hybrid = Hybrid(Strauss(0.451), Geyer(0.75, 1))
)
for (name in names(shared)) {
  out[[name]] <- fitted(pines, ~x, shared[[name]])
  if (name != "soft_core") out[[paste0(name, "_border")]] <- fitted(pines, ~x, shared[[name]], "border", 1.55)
}
for (edge in c("periodic", "translate", "isotropic")) out[[edge]] <- fitted(pines, ~x, Strauss(0.699), edge)
out$ord <- fitted(pines, ~1, OrdThresh(1.1), n = 25, variance = FALSE)  # it takes over ten minutes

set.seed(1)
gas <- rmh(rmhmodel(cif = "lennard", par = list(beta = 1, sigma = 0.4, epsilon = 0.15), w = square(10)),
           control = list(nrep = 2e5, expand = 1, periodic = FALSE), verbose = FALSE)
gas <- ppp(round(gas$x, 4), round(gas$y, 4), window = square(10))
out$lennard_jones <- c(fitted(gas, ~1, LennardJones(1)), list(x = gas$x, y = gas$y))

radii <- matrix(c(0.07, 0.03, 0.03, 0.06), 2)
out$multitype <- fitted(amacrine, ~marks, MultiStrauss(radii))
out$multitype_border <- fitted(amacrine, ~marks, MultiStrauss(radii), "border", 0.07)
out$multitype_hard <- fitted(amacrine, ~marks, MultiStraussHard(radii, matrix(c(0.02, NA, NA, 0.02), 2)))
out$hierarchical <- fitted(amacrine, ~marks, HierStrauss(radii, archy = c("on", "off")))

# Logistic regression, averaged over draws of the dummy points.
set.seed(1)
for (kind in c("stratrand", "binomial", "poisson")) {
  draws <- replicate(40, {
    fit <- ppm(quadscheme.logi(pines, dummytype = kind, nd = 20), ~1, Strauss(0.699), correction = "none", method = "logi")
    c(coef(fit), sqrt(diag(vcov(fit))))
  })
  out[[paste0("logistic_", kind)]] <- list(mean = unname(rowMeans(draws)), error = unname(apply(draws, 1, sd) / sqrt(40)))
}
jsonlite::write_json(out, commandArgs(TRUE)[1], digits = 8, pretty = TRUE, auto_unbox = TRUE)
