# Writes the simulated inputs in data/reference. Run it from the repository's root.
set.seed(1)

write_input <- function(name, n, p, censored, grid = NULL) {
  x <- matrix(round(rnorm(n * p, mean = 0.5), 3), n, dimnames = list(NULL, paste0("x", 1:p)))
  y <- 2 + 0.8 * x[, 1] + sin(2 * x[, 2]) + 0.5 * x[, 1] * (x[, 3] > 0) + rnorm(n, sd = 0.6)
  limit <- rnorm(n)
  limit <- limit + if (censored == 0) Inf else quantile(y - limit, 1 - censored)
  seen <- round(pmin(y, limit), 6)
  if (!is.null(grid)) {
    seen <- round(seen / grid) * grid
    x <- round(2 * x)
  }
  table <- data.frame(y = seen, cens = as.integer(y <= limit), x)
  write.csv(table, file.path("data", "reference", paste0(name, ".csv")), row.names = FALSE)
}

for (percent in c(0, 30, 60, 85)) write_input(paste0("censored_", percent), 150, 5, percent / 100)
write_input("tied", 150, 5, 0.4, grid = 0.25)
write_input("wide", 60, 100, 0.3)
