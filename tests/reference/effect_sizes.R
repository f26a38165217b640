# Regenerates effect_sizes.json: effects and their variances from raw summaries.
source("common.R")
choices <- c("measure", "add", "to", "drop00", "vtype")
regenerate("effect_sizes", c("data", "columns", choices), function(s, d) {
  a <- arguments(s)
  e <- do.call(escalc, c(s[choices], a))
  cells <- cbind(a$ai, a$n1i - a$ai, a$ci, a$n2i - a$ci, a$xi, a$ni - a$xi, a$x1i, a$x2i)
  list(zero_cell_rows = sum(rowSums(cells == 0) > 0), yi = numbers(e$yi), vi = numbers(e$vi))
})
