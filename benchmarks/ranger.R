grow <- function(x, time, event, ...) {
  ranger::ranger(x = data.frame(x), y = survival::Surv(time, event), num.threads = 1, seed = 1, ...)
}

seconds <- function(x, time, event) {
  replicate(3, system.time(
    grow(x, time, event, num.trees = 50, splitrule = "extratrees", oob.error = FALSE)
  )[["elapsed"]])
}

# With ranger's defaults. Higher is better.
ranking <- function(x, time, event, newx) {
  -rowSums(stats::predict(grow(x, time, event), data.frame(newx))$chf)
}
