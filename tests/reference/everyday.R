# Figures for tests/everyday/test_peer.py:  Rscript everyday.R > everyday.json
suppressMessages(library(spatstat))
elev <- bei.extra$elev
# spatstat counts an edge pixel whole, so both sides take a window of whole pixels.
trees <- ppp(bei$x, bei$y, c(-2.5, 1002.5), c(-2.5, 502.5))
at <- c(130, 140, 150)
r <- seq(0, 8, length = 513)
some <- c(129, 257, 385)
fit <- ppm(bei ~ elev + grad, data = bei.extra, nd = 300)
rate <- function(x, y) 0.005 + x / 20000
inhomogeneous <- function(f) f(swedishpines, rate, r = r)$bord[some]
risk <- relrisk(chorley, sigma = 2, case = "larynx", dimyx = 512)
places <- list(x = c(355, 358), y = c(415, 422))
stand <- list(x = c(20, 40), y = c(15, 25))
figures <- list(
  quadrat = with(quadrat.test(swedishpines, 3), c(statistic, p.value)),
  quadrat_fit = quadrat.test(fit, 4, 3)$statistic,
  clark_evans = clarkevans(swedishpines, "Donnelly"),
  berman = berman.test(trees, bei.extra$grad, which = "Z2", interpolate = FALSE, jitter = FALSE)$statistic,
  cdf = with(cdf.test(swedishpines, "x", jitter = FALSE), c(statistic, p.value)),
  rhohat = as.function(rhohat(trees, elev, bw = 1, interpolate = FALSE, jitter = FALSE))(at),
  markcorr = markcorr(spruces, r = r, correction = "translate", bw = 0.4)$trans[some],
  markvario = markvario(spruces, r = r, correction = "translate", bw = 0.4)$trans[some],
  local_k = localK(swedishpines, rvalue = 12.5, verbose = FALSE)[1:6],
  f_inhom = inhomogeneous(Finhom),
  g_inhom = inhomogeneous(Ginhom),
  bandwidths = c(bw.scott.iso(redwood), bw.CvL(redwood, ns = 200), bw.diggle(bei)),
  adaptive = densityAdaptiveKernel(spruces, bw.abram(spruces, 4), ngroups = 60, dimyx = 256)[stand],
  smooth = Smooth(spruces, 4, dimyx = 512)[stand],
  risk = risk[places],
  case_control = coef(summary(glm(I(marks == "larynx") ~ I(sqrt((x - 354.5)^2 + (y - 413.6)^2)),
    binomial, as.data.frame(chorley))))[2, 1:2],
  leverage = as.im(leverage(fit), what = "nearest")[list(x = c(200, 700), y = c(100, 300))],
  influence = marks(as.ppp(influence(fit)))[1:4],
  auc = auc(fit)[1]
)
lines <- sapply(figures, function(v) paste(format(unname(v), digits = 10), collapse = ", "))
cat("{\n", paste0('"', names(figures), '": [', lines, "]", collapse = ",\n "), "\n}\n")
