# Comparisons with the packages that Debian has.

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

fixed_arms <- function(time, event, x, arm, horizon) {
  library(mets)
  table <- data.frame(time, event, arm = factor(arm), x)
  outcome <- stats::reformulate(c("arm", names(table)[-(1:3)]), "Event(time, event)", env = globalenv())
  model <- mets::resmeanATE(
    outcome, table, time = horizon, model = "lin", treat.model = arm ~ 1, cens.model = ~ strata(arm)
  )
  list(value = model$riskDR)
}
