# Regenerates publication_ml.json from the settings at the end of this script.
source("common.R")
selection <- function(data, steps, alternative, method = "ML", moderators = "1") {
  plain <- rma(yi, vi, mods = reformulate(moderators), data = read(data), method = method)
  fit <- selmodel(plain, type = "stepfun", steps = steps, alternative = alternative)
  case <- list(
    analysis = "selmodel", data = data, steps = I(steps), alternative = alternative,
    method = method, moderators = if (moderators != "1") moderators, beta = I(c(fit$beta)),
    se = I(fit$se), tau2 = fit$tau2, delta = I(fit$delta[-1]), se_delta = I(fit$se.delta[-1]),
    logLik = c(logLik(fit)), LRT = fit$LRT, LRT_pval = fit$LRTp
  )
  if (method == "ML") case$tau2_ci <- unname(confint(fit, tau2 = TRUE)$random[1, 2:3])
  case
}
filling <- function(data, estimator, method, side = NULL) {
  fit <- trimfill(rma(yi, vi, data = read(data), method = method), estimator = estimator, side = side)
  list(
    analysis = "trimfill", data = data, estimator = estimator, method = method, side = fit$side,
    side_chosen = if (is.null(side)) "automatically" else "given", k0 = fit$k0, se_k0 = fit$se.k0,
    beta = c(fit$beta), se = fit$se, tau2 = fit$tau2, filled_yi = I(as.numeric(fit$yi[fit$fill])),
    filled_vi = I(fit$vi[fit$fill])
  )
}
peese <- function(data, moderators = NULL) {
  d <- read(data)
  for (name in moderators) d[[name]] <- d[[name]] - mean(d[[name]])
  fit <- lm(reformulate(c("vi", moderators), "yi"), d, weights = 1 / vi)
  list(
    analysis = "peese", data = data, moderators = moderators, estimate = coef(fit)[[1]],
    lower = confint(fit)[1, 1], upper = confint(fit)[1, 2], slope = coef(fit)[[2]],
    slope_se = coef(summary(fit))[2, 2], p = coef(summary(fit))[2, 4]
  )
}
cases <- list(
  selection("bcg", 0.025, "less", moderators = "ablat"),
  selection("lehmann2018", 0.05, "two.sided"),
  selection("lehmann2018", c(0.01, 0.05, 0.5), "two.sided"),
  selection("konstantopoulos2011", c(0.025, 0.5), "greater", moderators = "year"),
  selection("bcg", 0.05, "two.sided", moderators = "alloc"),
  selection("hackshaw1998", c(0.025, 0.5), "greater", "EE"),
  selection("raudenbush1985", 0.1, "two.sided", "EE", "weeks"),
  filling("hackshaw1998", "Q0", "REML"),
  filling("molloy2014", "Q0", "DL"),
  filling("raudenbush1985", "Q0", "EE"),
  filling("bcg", "Q0", "ML"),
  filling("konstantopoulos2011", "L0", "PM", "right"),
  peese("hackshaw1998"),
  peese("bcg", "ablat")
)
settings <- c("analysis", "data", "steps", "alternative", "method", "moderators", "estimator",
              "side_chosen")
save_json("publication_ml", cases, settings)
