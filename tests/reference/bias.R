# Regenerates bias.json: Egger's regression, trim-and-fill, selection models and leave-one-out.
source("common.R")

egger <- function(s, d) {
  method <- if (is.null(s$method)) "EE" else s$method
  fit <- rma(yi, vi, data = d, method = method, control = tight)
  test <- regtest(fit, model = s$model, predictor = s$predictor)
  slope <- unlist(coef(summary(test$fit))[2, 1:2])
  list(statistic = test$zval[[1]], df = test$dfs, pval = test$pval[[1]], limit_estimate = test$est[[1]],
       slope = slope[[1]], slope_se = slope[[2]], tau2 = test$fit$tau2)
}

one_step <- function(s, d) {
  out <- step_model(s, d)
  c(list(n_significant = out$n_per_interval[[1]]), lapply(out[c(
    "beta", "se", "tau2", "tau2_at_boundary", "delta", "se_delta", "logLik", "LRT", "LRT_pval"
  )], as.vector))
}

omit_each <- function(s, d) {
  fits <- leave1out(rma(yi, vi, data = d, method = s$method, control = tight))
  list(beta = fits$estimate, se = fits$se, ci_lb = fits$ci.lb, ci_ub = fits$ci.ub, tau2 = fits$tau2,
       Q = fits$Q, I2 = fits$I2)
}

settings <- c("data", "analysis", "model", "predictor", "method", "estimator", "side_chosen", "type",
              "steps", "alternative")
regenerate("bias", settings, function(s, d) {
  switch(s$analysis,
    regtest = egger(s, d), trimfill = within(trim_and_fill(s, d, refit = TRUE), rm(pval_k0)),
    selmodel = one_step(s, d), leave1out = omit_each(s, d)
  )
})
