# The fitted values, and the seconds of each call.
timed <- function(y, cens, x, options, repeats) {
  suppressPackageStartupMessages(library(bujar))
  colnames(x) <- paste0("x", seq_len(ncol(x)))
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) {
    seconds[i] <- system.time(
      fit <- do.call(bujar::bujar, c(list(y = y, cens = cens, x = data.frame(x)), options))
    )[["elapsed"]]
  }
  list(yhat = as.numeric(fit$yhat), seconds = seconds)
}
