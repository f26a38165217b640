# Regenerates term_tests.json: a Wald test of all the coefficients of one term.
source("common.R")
regenerate("term_tests", c("data", "moderators", "test", "cluster", "term"), function(s, d) {
  # The stored formulas mark a factor as C(name), and name its term without the mark.
  if (grepl("C(grade)", s$moderators, fixed = TRUE)) d$grade <- factor(d$grade)
  formula <- design(sub("C(grade)", "grade", s$moderators, fixed = TRUE))
  X <- model.matrix(formula, d)
  term <- c("", labels(terms(formula)))[attr(X, "assign") + 1]
  # The columns are centred before they are multiplied, so a main effect is tested at the mean.
  for (name in grep(":", colnames(X), value = TRUE)) {
    X[, name] <- apply(scale(X[, strsplit(name, ":")[[1]]], scale = FALSE), 1, prod)
  }
  fit <- if (is.null(s$cluster)) {
    rma(yi, vi, mods = X[, -1], data = d, test = s$test, control = tight)
  } else {
    d$cluster <- d[[s$cluster]]
    rma.mv(yi, vi, mods = X[, -1], random = ~ 1 | cluster / row, data = d, test = s$test)
  }
  test <- anova(fit, btt = which(term == s$term))
  list(statistic = test$QM, df = test$m, p = test$QMp)
})
