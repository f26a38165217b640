# Regenerates frequentist.json: estimators of tau^2 with their tests and intervals.
source("common.R")

# Counts the peaks of the profile likelihood on a grid of tau^2 that starts at zero.
count_peaks <- function(d, X, restricted) {
  grid <- c(0, var(d$yi) * 10^seq(-5, 2, length.out = 500))
  height <- sapply(grid, function(tau2) {
    w <- 1 / (d$vi + tau2)
    fit <- lm.wfit(X, d$yi, w)
    sum(log(w) - w * fit$residuals^2) / 2 - restricted * sum(log(abs(diag(fit$qr$qr))))
  })
  sum(diff(sign(diff(c(-Inf, height, -Inf)))) < 0)
}

regenerate("frequentist", c("data", "method", "moderators", "test", "level"), function(s, d) {
  pool <- function(...) {
    rma(yi, vi, mods = design(s$moderators), data = d, test = s$test, level = 100 * s$level,
        control = tight, ...)
  }
  # A two-step estimator is the moment estimator under the weights that its first step gives.
  first <- switch(s$method, CA2 = pool(method = "HE")$tau2, DL2 = pool(method = "DL")$tau2)
  fit <- if (is.null(first)) pool(method = s$method) else {
    pool(method = "DL", tau2 = rma(yi, vi, weights = 1 / (vi + first), data = d, method = "GENQ")$tau2)
  }
  df <- fit$k - fit$p
  out <- c(list(k = fit$k, tau2 = fit$tau2), coefficients_of(fit), list(
    se = numbers(fit$se), ci_lb = numbers(fit$ci.lb), ci_ub = numbers(fit$ci.ub),
    pval = numbers(fit$pval), Q = fit$QE, Q_df = df, Q_pval = fit$QEp, I2 = fit$I2,
    I2_from_Q = 100 * max(0, 1 - df / fit$QE)
  ))
  out$tau2_first_step <- first
  if (fit$p > 1) out[c("QM", "QM_pval")] <- list(fit$QM, fit$QMp)
  if (s$method %in% c("ML", "REML")) out$logLik <- c(logLik(fit))
  if (s$test != "z") return(out)
  if (fit$p == 1 && s$method != "EE") {
    half <- qt((1 + s$level) / 2, fit$k - 2) * sqrt(fit$tau2 + fit$se^2)
    out[c("pi_lb", "pi_ub")] <- c(fit$beta) + c(-half, half)
  }
  if (s$method %in% c("ML", "REML")) {
    out$likelihood_local_maxima <- count_peaks(d, fit$X, s$method == "REML")
  }
  if (s$method == "REML") {
    interval <- confint(fit, control = c(tight, tau2.max = 100 * var(d$yi)))
    out$tau2_ci_qprofile <- numbers(interval$random[1, 2:3])
    out$tau2_ci_empty <- interval$ci.null
  }
  out
})
