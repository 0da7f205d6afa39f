# Make the call in call.rds once for each line of input, and leave its seconds and fitted values.
suppressPackageStartupMessages(library(bujar))
arguments <- readRDS("call.rds")
arguments$x <- data.frame(arguments$x)
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  seconds <- system.time(fit <- do.call(bujar, arguments))[["elapsed"]]
  writeBin(c(seconds, as.numeric(fit$yhat)), "result.bin")
  cat("\ndone\n")
}
