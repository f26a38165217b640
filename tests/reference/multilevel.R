# Regenerates multilevel.json: ML and REML fits to clustered effects.
source("common.R")
settings <- c("data", "model", "method", "moderators", "cluster", "V", "random")
regenerate("multilevel", settings, function(s, d) {
  d$cluster <- d[[s$cluster]]
  d$position <- ave(d$row, d$cluster, FUN = seq_along)
  V <- if (s$V == "diag(vi)") d$vi else {
    bldiag(lapply(split(d[c("v1i", "v2i")], d$cluster), as.matrix))
  }
  random <- switch(s$model,
    three_level = ~ 1 | cluster / row, cluster_only = ~ 1 | cluster,
    compound_symmetry = ~ position | cluster, unstructured = ~ outcome | cluster
  )
  # Either optimiser can stop a little short, so the fit with the higher likelihood is kept.
  optimisers <- list(list(), list(optimizer = "BFGS", reltol = 1e-14, maxit = 10000))
  fits <- lapply(optimisers, function(control) {
    rma.mv(yi, V, mods = design(s$moderators), random = random, data = d, method = s$method,
           struct = if (s$model == "unstructured") "UN" else "CS", control = control)
  })
  fit <- fits[[which.max(sapply(fits, logLik))]]
  variances <- switch(s$model,
    three_level = list(sigma2_cluster = fit$sigma2[1], sigma2_within = fit$sigma2[2]),
    cluster_only = list(sigma2_cluster = fit$sigma2),
    compound_symmetry = list(tau2 = fit$tau2, rho = fit$rho),
    unstructured = list(tau2_levels = fit$g.levels.f[[1]], tau2 = fit$tau2, rho = fit$rho)
  )
  c(list(k = fit$k, n_clusters = length(unique(d$cluster))), variances, coefficients_of(fit),
    list(se = numbers(fit$se), logLik = c(logLik(fit))))
})
