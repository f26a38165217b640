# Regenerates metafor's values in counts.json: Mantel-Haenszel, Peto and the rma.glmm cross-checks,
# which need lme4 and BiasedUrn. The values from the dense grid and from JAGS are left out.
source("common.R")

pooled <- function(s, d) {
  fit <- if (s$analysis == "peto") do.call(rma.peto, arguments(s)) else {
    do.call(rma.mh, c(arguments(s), measure = s$measure))
  }
  out <- list(k = nrow(d), beta = c(fit$beta), se = fit$se, ci_lb = fit$ci.lb, ci_ub = fit$ci.ub,
              pval = fit$pval, Q = fit$QE, Q_df = fit$k.yi - 1, Q_pval = fit$QEp)
  if (s$analysis == "peto" || s$measure != "OR") return(out)
  c(out, list(CMH_corrected = fit$MH, CMH_pval = fit$MHp, breslow_day = fit$BD, tarone = fit$TA,
              tarone_pval = fit$TAp))
}

mixed <- function(s) {
  # With this data set tau^2 is zero and the random-effects fit does not converge.
  equal <- s$data == "axfors2021"
  a <- c(arguments(s), measure = s$measure, method = if (equal) "EE" else "ML")
  if (s$measure %in% c("OR", "IRR")) a$model <- "CM.EL"
  fit <- suppressMessages(suppressWarnings(do.call(rma.glmm, a)))
  out <- list(mu = c(fit$beta), se = fit$se, logLik = c(logLik(fit)))
  list(rma_glmm = if (equal) list(equal_effects_fit = out) else c(out, k_used = fit$k, tau2 = fit$tau2))
}

settings <- c("data", "analysis", "measure", "columns", "add_for_pooling", "likelihood",
              "mu_prior_mean", "mu_prior_sd", "tau_prior", "tau_prior_scale")
regenerate("counts", settings, function(s, d) if (s$analysis == "exact_bayes") mixed(s) else pooled(s, d))
