# Regenerates conversions.json. The cases stored from metafor 5.0-1 need a second, newer metafor,
# in the R library that the environment variable NEWER_METAFOR names. Without it they are left out.
source("common.R")
newer <- Sys.getenv("NEWER_METAFOR")

use <- function(folder) {
  unloadNamespace("metafor")
  suppressWarnings(suppressMessages(library(metafor, lib.loc = folder)))
}

settings <- c("data", "analysis", "metafor", "columns", "measure", "add", "to", "method", "dist",
              "test", "transf", "level")
regenerate("conversions", settings, function(s, d) {
  old <- s$metafor == "3.8-1"
  if (!old && newer == "") return(NULL)
  use(if (!old) newer)
  # metafor 4.8-0 still has the older formula for CVR.
  if (!old && identical(s$measure, "CVR") && packageVersion("metafor") < "5.0") return(NULL)
  a <- c(arguments(s), s[names(s) %in% c("measure", "add", "to", "method", "dist", "test", "level")])
  names(a) <- sub("ci_", "ci.", names(a))
  if (!is.null(s$transf)) a$transf <- match.fun(s$transf)
  e <- do.call(s$analysis, a)
  if (s$analysis == "conv.fivenum") {
    list(mean = numbers(e$mean), sd = numbers(e$sd), skewed = attr(e$mean, "sig"))
  } else {
    list(yi = numbers(e$yi), vi = numbers(e$vi))
  }
})
