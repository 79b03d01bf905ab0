# Rscript tests/reference/determinantal.R > tests/reference/determinantal.json
suppressMessages(library(spatstat))
set.seed(1)
spatstat.options(ndummy.min = 256)  # so that the quadrature does not move the trend
numbers <- function(v) paste0("[", paste(sprintf("%.10g", v), collapse = ", "), "]")
object <- function(v) paste0("{", paste0('"', names(v), '": ', v, collapse = ",\n"), "}")

families <- list(gaussian = dppGauss(), matern = dppMatern(nu = 1.5), cauchy = dppCauchy(nu = 1))
r <- c(0.01, 0.03, 0.1)
moments <- sapply(families, function(family) {
  model <- update(family, lambda = 10, alpha = 0.05, d = 2)
  object(c(g = numbers(pcfmodel(model)(r)), K = numbers(Kmodel(model)(r)),
           bound = numbers(dppparbounds(model, "alpha")[2])))
})

rounded <- function(X) ppp(round(X$x, 5), round(X$y, 5), window = Window(X))
even <- rounded(simulate(dppGauss(lambda = 200, alpha = 0.025, d = 2)))
dense <- simulate(dppGauss(lambda = 500, alpha = 0.018, d = 2))
sloped <- rounded(rthin(dense, function(x, y) exp(x - 1)))

alpha <- function(fit) numbers(fit$fitted$fixedpar$alpha)
all_pairs <- function(d) rep(1, length(d))
fits <- function(X, formula, family) {
  fit <- function(...) dppm(as.formula(formula), family, ...)
  plain <- list(correction = "translate", r = seq(0, 0.1, length.out = 513))
  plain <- c(plain, if (formula != "X ~ 1") list(renormalise = FALSE))
  contrast <- fit(rmax = 0.1, statargs = plain)
  object(c(
    trend = numbers(coef(contrast)),
    default = alpha(fit()),
    contrast = alpha(contrast),
    clik2 = alpha(fit(method = "clik2", rmax = 0.1, weightfun = all_pairs)),
    palm = alpha(fit(method = "palm", rmax = 0.1, weightfun = all_pairs))
  ))
}
case <- function(X, formula) {
  each <- sapply(families, function(family) fits(X, formula, family))
  object(c(x = numbers(X$x), y = numbers(X$y), each))
}
cat(object(c(r = numbers(r), moments = object(moments),
             even = case(even, "X ~ 1"), sloped = case(sloped, "X ~ x"))), "\n")
