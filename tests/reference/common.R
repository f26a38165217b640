# What the scripts share. Run each from this folder as: Rscript NAME.R OUTPUT_FOLDER
suppressMessages(library(metafor))

output <- commandArgs(trailingOnly = TRUE)
if (length(output) != 1) stop("Give the folder to write to as the only argument.")
dir.create(output, showWarnings = FALSE, recursive = TRUE)
if (normalizePath(output) == normalizePath(".")) stop("This would overwrite the stored values.")

# metafor's default stopping rules leave errors near 1e-5 in tau^2, so these are tighter.
tight <- list(threshold = 1e-12, tol = 1e-12, maxiter = 10000)

read <- function(name) {
  own <- file.path("data", paste0(name, ".csv"))
  d <- read.csv(if (file.exists(own)) own else file.path("../../bayesmeta/data/files", basename(own)))
  d$row <- seq_len(nrow(d))
  d
}

# The columns of a case's data, under the names of the arguments that they fill.
arguments <- function(s) setNames(as.list(read(s$data)[unlist(s$columns)]), names(s$columns))

design <- function(moderators) reformulate(if (is.null(moderators)) "1" else moderators)

# I() keeps a vector of length one as an array in the JSON.
numbers <- function(x) I(as.numeric(x))

coefficients_of <- function(fit) {
  list(coef_names = I(sub("intrcpt", "intercept", rownames(fit$beta))), beta = numbers(fit$beta))
}

# Sampling covariances with one correlation for all pairs in a cluster.
correlated <- function(d, rho) {
  V <- rho * sqrt(outer(d$vi, d$vi)) * outer(d$cluster, d$cluster, "==")
  diag(V) <- d$vi
  V
}

# NAME.settings lists the keys that are inputs, so that nobody counts them as regenerated.
save_json <- function(name, values, settings = character(), ...) {
  path <- file.path(output, name)
  jsonlite::write_json(values, paste0(path, ".json"), auto_unbox = TRUE, digits = NA,
                       null = "null", na = "null", pretty = TRUE, ...)
  writeLines(settings, paste0(path, ".settings"))
}

# compute() sees a stored case's settings and its data, never its results. Whatever it does not
# return is absent from the new file.
regenerate <- function(name, settings, compute) {
  cases <- lapply(jsonlite::read_json(paste0(name, ".json")), function(case) {
    given <- case[names(case) %in% settings]
    s <- lapply(given, function(x) if (is.null(names(x))) unlist(x) else x)
    c(given, compute(s, read(s$data)))
  })
  save_json(name, cases, settings)
}

# bias.R and selection.R both hold the next two analyses.
trim_and_fill <- function(s, d, refit = FALSE) {
  fit <- trimfill(rma(yi, vi, data = d, method = s$method, control = tight), estimator = s$estimator)
  # trimfill() pools the filled data under the default stopping rule, whatever the first fit used.
  last <- if (refit) rma(fit$yi, fit$vi, method = s$method, control = tight) else fit
  list(side = fit$side, k0 = fit$k0, se_k0 = fit$se.k0, pval_k0 = fit$p.k0, beta = c(last$beta),
       se = last$se, tau2 = last$tau2, filled_yi = numbers(fit$yi[fit$fill]),
       filled_vi = numbers(fit$vi[fit$fill]))
}

step_model <- function(s, d) {
  plain <- rma(yi, vi, data = d, method = s$method, control = tight)
  # With its default rule the optimiser stops as much as 0.6% away from the best tau^2.
  fit <- selmodel(plain, type = s$type, steps = s$steps, alternative = s$alternative,
                  control = list(reltol = 1e-14, maxit = 10000))
  list(k = fit$k, n_per_interval = numbers(fit$ptable$k), beta = c(fit$beta), se = fit$se,
       tau2 = fit$tau2, tau2_at_boundary = fit$tau2 < 1e-6, delta = numbers(fit$delta[-1]),
       se_delta = numbers(fit$se.delta[-1]), logLik = c(logLik(fit)),
       logLik_no_selection = c(logLik(plain)), LRT = fit$LRT, LRT_df = fit$LRTdf, LRT_pval = fit$LRTp)
}
