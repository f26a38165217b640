# Regenerates subgroups.json: the means of subgroups and their contrasts.
source("common.R")
settings <- c("data", "analysis", "method", "by", "tau2_structure", "test")
regenerate("subgroups", settings, function(s, d) {
  d$group <- factor(d[[s$by]])
  labels <- levels(d$group)
  pool <- function(d, ...) rma(yi, vi, data = d, method = s$method, test = s$test, control = tight, ...)
  if (s$tau2_structure == "common") {
    means <- pool(d, mods = ~ group - 1)
    equality <- pool(d, mods = ~ group)
    spread <- list(tau2 = means$tau2, QE = means$QE, QE_pval = means$QEp)
  } else {
    # Each subgroup is pooled alone, and the means are then compared as independent estimates.
    fits <- unname(lapply(split(d, d$group), pool))
    each <- data.frame(yi = sapply(fits, coef), vi = sapply(fits, vcov), group = factor(labels, labels))
    means <- rma(yi, vi, mods = ~ group - 1, data = each, method = "EE")
    equality <- rma(yi, vi, mods = ~ group, data = each, method = "EE")
    spread <- list(tau2 = sapply(fits, `[[`, "tau2"))
  }
  contrasts <- combn(seq_along(labels), 2, simplify = FALSE, FUN = function(pair) {
    test <- anova(means, X = replace(numeric(length(labels)), pair, c(-1, 1)))
    list(level = labels[pair[2]], minus = labels[pair[1]], estimate = c(test$Xb), se = test$se,
         pval = c(test$pval))
  })
  c(spread, list(
    k = nrow(d), levels = labels, k_per_level = numbers(table(d$group)), beta = numbers(means$beta),
    se = numbers(means$se), ci_lb = numbers(means$ci.lb), ci_ub = numbers(means$ci.ub),
    QM = equality$QM, QM_df = numbers(na.omit(equality$QMdf)), QM_pval = equality$QMp,
    contrasts = contrasts
  ))
})
