# Regenerates weights.json, in percent. That file holds no settings, so they are written here.
source("common.R")
bcg <- read("bcg")
schools <- read("konstantopoulos2011")

plain <- function(method) weights(rma(yi, vi, data = bcg, method = method))
nested <- function(rho) {
  fit <- rma.mv(yi, correlated(schools, rho), random = ~ 1 | cluster / row, data = schools)
  weights(fit, type = "rowsum")
}
# A column of the hat matrix says how much one study adds to each fitted value.
hat <- hatvalues(rma(yi, vi, mods = ~ ablat + alloc, data = bcg, control = tight), type = "matrix")

shares <- list(FE = plain("FE"), DL = plain("DL"), REML = plain("REML"),
               moderated = 100 * colMeans(hat), multilevel = nested(0), correlated = nested(0.5))
save_json("weights", lapply(shares, function(x) numbers(round(x, 5))))
