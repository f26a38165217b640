# Regenerates metafor's cases in selection.json. The Bayesian cases are left without results.
source("common.R")

rank_test <- function(d) {
  test <- suppressWarnings(ranktest(yi, vi, data = d))
  ties <- anyDuplicated(d$vi) > 0
  list(kendall_tau = test$tau[[1]], pval = test$pval, ties = ties,
       pval_method = if (ties) "normal" else "exact",
       pval_normal = ranktest(yi, vi, data = d, exact = FALSE)$pval)
}

settings <- c("data", "analysis", "method", "estimator", "side_chosen", "type", "steps", "alternative",
              "mu_prior_mean", "mu_prior_sd", "tau_prior", "tau_prior_scale", "omega_prior",
              "prior_model_probability")
regenerate("selection", settings, function(s, d) {
  switch(s$analysis, selmodel = step_model(s, d), trimfill = trim_and_fill(s, d), ranktest = rank_test(d))
})
