# Regenerates shared_control.json from the made-up table below.
# Effects and variances are metafor's. The covariances are the textbook formulas, pair by pair.
source("common.R")
d <- data.frame(
  trial = c(1, 2, 1, 3, 1, 3),
  m1i = c(7.9, 12.1, 4.4, 30.2, 9.3, 21.0), sd1i = c(4.2, 3.0, 3.9, 8.8, 4.6, 6.1),
  n1i = c(25, 40, 22, 61, 31, 58),
  m2i = c(5.1, 10.4, 5.1, 24.5, 5.1, 24.5), sd2i = c(3.3, 2.7, 3.3, 7.4, 3.3, 7.4),
  n2i = c(27, 38, 27, 90, 27, 90),
  ai = c(4, 11, 9, 20, 15, 7), ci = c(12, 16, 12, 33, 12, 33),
  t1i = c(51.5, 80, 40.25, 130, 66, 101), t2i = c(49.5, 77, 49.5, 171, 49.5, 171)
)
d$x1i <- d$ai
d$x2i <- d$ci
cases <- lapply(c("MD", "SMD", "ROM", "RD", "OR", "RR", "IRR"), function(measure) {
  e <- switch(measure,
    MD = , SMD = , ROM = escalc(measure, m1i = m1i, sd1i = sd1i, n1i = n1i, m2i = m2i, sd2i = sd2i, n2i = n2i, data = d),
    IRR = escalc(measure, x1i = x1i, t1i = t1i, x2i = x2i, t2i = t2i, data = d),
    escalc(measure, ai = ai, n1i = n1i, ci = ci, n2i = n2i, data = d))
  V <- diag(as.numeric(e$vi))
  for (i in 1:6) for (j in 1:6) if (i != j && d$trial[i] == d$trial[j]) {
    n <- d$n2i[i]
    p <- d$ci[i] / n
    total <- n + sum(d$n1i[d$trial == d$trial[i]])
    V[i, j] <- switch(measure,
      MD = d$sd2i[i]^2 / n,
      SMD = 1 / n + e$yi[i] * e$yi[j] / (2 * total),
      ROM = d$sd2i[i]^2 / (n * d$m2i[i]^2),
      RD = p * (1 - p) / n,
      OR = 1 / (n * p * (1 - p)),
      RR = (1 - p) / (n * p),
      IRR = 1 / d$x2i[i])
  }
  fit <- rma.mv(e$yi, V)
  list(measure = measure, covariance = V, mu = as.numeric(fit$b), se = fit$se,
       by_sizes = unclass(vcalc(e$vi, cluster = d$trial, grp1 = 1:6, grp2 = rep(0, 6), w1 = if (measure == "IRR") d$t1i else d$n1i, w2 = if (measure == "IRR") d$t2i else d$n2i)))
})
save_json("shared_control", list(table = d, cases = cases), c("table", "measure"), dataframe = "columns")
