# Writes latent.json: counts, and what lme4 and mgcv make of them.  Rscript latent.R
suppressMessages({library(lme4); library(mgcv); library(jsonlite)})
set.seed(1)

images <- expand.grid(dose = 0:3, case = 1:20)
images$image <- seq_len(nrow(images))
images$stage <- ifelse(images$case > 10, "late", "early")
images$batch <- sample(6, nrow(images), replace = TRUE)
slope <- rnorm(20, 0.2, 0.2)[images$case]
level <- 1.2 + 0.4 * (images$stage == "late") + rnorm(20, 0, 0.6)[images$case]
noise <- rnorm(6, 0, 0.3)[images$batch] + rnorm(nrow(images), 0, 0.25)
images$n <- rpois(nrow(images), exp(level + slope * images$dose + noise))

mixed <- function(trend) {
  control <- glmerControl("bobyqa", tolPwrss = 1e-12)
  fit <- glmer(as.formula(paste("n ~", trend)), images, poisson, control = control)
  list(
    fixed = unname(fixef(fit)),
    stderr = unname(sqrt(diag(as.matrix(vcov(fit, use.hessian = FALSE))))),
    variances = sort(as.data.frame(VarCorr(fit))$sdcor),
    case = ranef(fit)$case[, 1]
  )
}
trends <- c(
  "stage + (1 | case)", "stage + dose + (dose | case)", "dose + (1 | case/image)",
  "dose + (1 | case) + (1 | batch)", "dose + (dose || case)"
)

pixels <- data.frame(a = round(runif(400), 3), b = round(runif(400, 0, 360), 1))
pixels$n <- rpois(400, exp(0.5 + sin(5 * pixels$a) + 0.6 * cos(pixels$b * pi / 180)))
smooth <- gam(
  n ~ s(a, bs = "ps") + s(b, bs = "cp"), poisson, pixels, method = "REML", knots = list(b = c(0, 360))
)
predicted <- predict(smooth, se.fit = TRUE, unconditional = TRUE)

write_json(
  list(
    images = images, lme4 = sapply(trends, mixed, simplify = FALSE), pixels = pixels,
    mgcv = list(
      edf = summary(smooth)$edf, log = as.vector(predicted$fit), stderr = as.vector(predicted$se.fit)
    )
  ),
  "latent.json", dataframe = "columns", digits = 6, auto_unbox = TRUE
)
