# Comparisons with survival, rms and gbm, which Debian has.

kaplan_meier <- function(time, event, x, times) {
  curve <- survival::survfit(survival::Surv(time, event) ~ 1)
  list(
    survival = summary(curve, times = times)$surv,
    restricted_mean = summary(curve, rmean = max(times))$table[["rmean"]]
  )
}

cox <- function(time, event, x, times) {
  table <- data.frame(time, event, x)
  model <- survival::coxph(
    survival::Surv(time, event) ~ ., table, model = TRUE,
    control = survival::coxph.control(eps = 1e-11)
  )
  curves <- survival::survfit(model, newdata = table[1:10, ])
  list(
    coef = stats::coef(model),
    survival = t(summary(curves, times = times)$surv),
    restricted_mean = summary(curves, rmean = max(times))$table[, "rmean"] / max(times)
  )
}

least_squares <- function(y, cens, x, newx, arguments) {
  model <- rms::bj(
    survival::Surv(y, cens) ~ x, link = "identity", control = list(eps = 1e-14, iter.max = 500)
  )
  list(coef = stats::coef(model))
}

trees <- function(y, cens, x, newx, arguments) {
  set.seed(arguments$rng)
  model <- gbm::gbm.fit(
    data.frame(x), y, distribution = "gaussian", n.trees = 100, shrinkage = 0.1,
    interaction.depth = arguments$degree, verbose = FALSE
  )
  list(
    fitted = model$fit, predict = stats::predict(model, data.frame(newx), n.trees = 100),
    gain = gbm::relative.influence(model, 100)
  )
}
