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
  # mets looks for its own and survival's functions from where each formula was made.
  formula <- function(text) stats::as.formula(text, env = globalenv())
  model <- mets::resmeanATE(
    formula(paste("Event(time, event) ~", paste(names(table)[-(1:2)], collapse = " + "))), table,
    time = horizon, model = "lin", treat.model = formula("arm ~ 1"),
    cens.model = formula("~ strata(arm)")
  )
  list(value = model$riskDR)
}

pseudo_values <- function(time, event, x, times) {
  # The first covariate splits the events into two causes.
  table <- data.frame(time, event, cause = event * (1 + (x[, 1] > stats::median(x[, 1]))))
  jackknife <- function(text, ...) {
    prodlim::jackknife(prodlim::prodlim(stats::as.formula(text, asNamespace("prodlim")), table), ...)
  }
  horizon <- times[3]
  steps <- sort(unique(time[time < horizon]))
  list(
    survival = jackknife("Hist(time, event) ~ 1", times = max(times)),
    incidence = jackknife("Hist(time, cause) ~ 1", times = max(times), cause = 2),
    restricted_mean = (steps[1] + jackknife("Hist(time, event) ~ 1", times = steps) %*%
      diff(c(steps, horizon))) / horizon
  )
}

# Equation 8 of the contrast-learning paper, in its primal form.
linear_program <- function(y, cens, x, newx) {
  n <- length(y)
  side <- ifelse(y > stats::median(y), 1, -1)
  signed <- side * cbind(1, x)
  list(objective = sapply(c(0.002, 0.02, 0.2), function(strength) {
    penalty <- c(0, strength * (seq_len(ncol(x)) %% 3))
    costs <- c((1 + cens) / n, penalty, penalty)
    lpSolve::lp("min", costs, cbind(diag(n), signed, -signed), rep(">=", n), rep(1, n))$objval
  }))
}

# Section 3.1 of the quality-adjusted paper, by two weighted regressions with interactions.
weighted_q <- function(time, event, x, arm, start, marker, second, horizon, utilities) {
  followed <- pmin(time, horizon)
  known <- event == 1 | time >= horizon
  # The offset puts events before censoring where they tie.
  staying <- survival::survfit(survival::Surv(followed - 1e-9 * known, !known) ~ 1, timefix = FALSE)
  weight <- known / c(1, staying$surv)[findInterval(followed, staying$time, left.open = TRUE) + 1]
  q_values <- function(outcome, history, given, weight) {
    model <- stats::lm(outcome ~ history * given, weights = weight)
    sapply(0:1, function(a) stats::predict(model, list(history = history, given = 0 * given + a)))
  }

  on <- !is.na(start) & start < horizon
  later <- utilities[2, second[on] + 1] * (followed - start)[on]
  q2 <- q_values(later, cbind(x, marker, arm, start)[on, ], second[on], weight[on])
  outcome <- utilities[1, arm + 1] * ifelse(on, start, followed)
  regret <- apply(q2, 1, max) - q2[cbind(seq_along(later), second[on] + 1)]
  outcome[on] <- outcome[on] + later + regret
  list(q1 = q_values(outcome, x, arm, weight), q2 = q2)
}
