# Regenerates robust.json: cluster-robust tests, which need clubSandwich, and several groupings.
source("common.R")

sandwich <- function(s, d) {
  d$cluster <- d[[s$cluster]]
  fit <- rma.mv(yi, correlated(d, s$rho), mods = design(s$moderators), random = ~ 1 | cluster / row,
                data = d, method = s$method)
  cr2 <- robust(fit, cluster = d$cluster, clubSandwich = TRUE, vcov = s$vcov_type)
  cr1 <- robust(fit, cluster = d$cluster)
  joint <- if (fit$p > 1) {
    list(test = "HTZ", F = cr2$QM, df1 = cr2$QMdf[1], df2 = cr2$QMdf[2], pval = cr2$QMp)
  }
  c(coefficients_of(fit), list(
    k = fit$k, n_clusters = cr1$n, sigma2_cluster = fit$sigma2[1], sigma2_within = fit$sigma2[2],
    logLik = c(logLik(fit)), se_model = numbers(fit$se), se = numbers(cr2$se),
    df = numbers(cr2$ddf), ci_lb = numbers(cr2$ci.lb), ci_ub = numbers(cr2$ci.ub),
    pval = numbers(cr2$pval), moderator_test = joint, se_CR1 = numbers(cr1$se), df_CR1 = cr1$ddf
  ))
}

groupings <- function(s, d) {
  known <- if (!is.null(s$R)) {
    table <- read(s$R$data)
    R <- as.matrix(table[table$level])
    rownames(R) <- table$level
    setNames(list(R), s$R$term)
  }
  random <- lapply(paste("~ 1 |", s$random), as.formula)
  fit <- rma.mv(yi, vi, mods = design(s$moderators), random = random, R = known, data = d,
                method = s$method)
  c(coefficients_of(fit), list(
    k = fit$k, n_levels = numbers(fit$s.nlevels), sigma2 = numbers(fit$sigma2),
    sigma2_at_boundary = I(fit$sigma2 < 1e-6 * sum(fit$sigma2)), se = numbers(fit$se),
    logLik = c(logLik(fit))
  ))
}

settings <- c("data", "analysis", "model", "structure", "method", "moderators", "cluster", "V",
              "rho", "random", "R", "vcov_type")
regenerate("robust", settings, function(s, d) {
  switch(s$analysis, robust = sandwich(s, d), random_intercepts = groupings(s, d))
})
