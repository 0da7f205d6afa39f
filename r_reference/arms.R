# The results of a trial's paper, by the packages survival and cmprsk. Arms are numbered from 0.

arm_results <- function(time, cause, arm, stratum, weight, cluster, x, horizon) {
  arm <- factor(arm)
  event <- cause > 0
  # R's variances are robust only if it is asked, or if a weight is no whole number.
  robust <- any(weight != 1) || anyDuplicated(cluster) > 0
  exact <- coxph.control(eps = 1e-11, iter.max = 100)
  cox <- function(formula) {
    environment(formula) <- environment()
    if (robust) {
      coxph(formula, weights = weight, cluster = cluster, control = exact, x = TRUE)
    } else {
      coxph(formula, control = exact, x = TRUE)
    }
  }
  ratios <- function(model) {
    found <- summary(model)
    rows <- seq_len(nlevels(arm) - 1)
    p_values <- found$coefficients[rows, "Pr(>|z|)"]
    cbind(found$conf.int[rows, c(1, 3, 4), drop = FALSE], p_values)
  }
  curves <- function(formula) {
    environment(formula) <- environment()
    if (robust) {
      survfit(formula, weights = weight, cluster = cluster, robust = TRUE)
    } else {
      survfit(formula)
    }
  }

  plain <- cox(Surv(time, event) ~ arm + strata(stratum))
  kaplan_meier <- curves(Surv(time, event) ~ arm)
  at_horizon <- summary(kaplan_meier, times = horizon)
  means <- summary(kaplan_meier, rmean = horizon)$table
  results <- list(
    hazard_ratios = ratios(plain),
    medians = means[, c("median", "0.95LCL", "0.95UCL")],
    median_follow_up = quantile(curves(Surv(time, !event) ~ arm), 0.5)$quantile,
    survival = cbind(at_horizon$surv, at_horizon$std.err, at_horizon$lower, at_horizon$upper),
    restricted_mean = means[, "rmean"] / horizon
  )
  if (ncol(x) > 0) {
    results$adjusted_hazard_ratios <- ratios(cox(Surv(time, event) ~ arm + x + strata(stratum)))
  }
  if (robust) {
    results$log_rank <- pchisq(plain$rscore, nlevels(arm) - 1, lower.tail = FALSE)
  } else {
    statistic <- survdiff(Surv(time, event) ~ arm + strata(stratum))$chisq
    results$log_rank <- pchisq(statistic, nlevels(arm) - 1, lower.tail = FALSE)
    results$restricted_mean_std_error <- means[, "se(rmean)"] / horizon
  }
  if (all(weight == 1)) {
    results$proportional_hazards <- cox.zph(plain)$table["GLOBAL", "p"]
  }
  if (max(cause) > 1) {
    causes <- seq_len(max(cause))
    by_cause <- lapply(causes, function(own) {
      failed <- cause == own
      ratios(coxph(Surv(time, failed) ~ arm + strata(stratum), control = exact))
    })
    results$cause_specific_hazard_ratios <- do.call(rbind, by_cause)
    incidences <- summary(survfit(Surv(time, factor(cause)) ~ arm), times = horizon)
    results$incidences <- cbind(c(incidences$pstate[, -1]), c(incidences$std.err[, -1]))
    results$gray <- cmprsk::cuminc(time, cause, arm, strata = stratum)$Tests[, "pv"]
  }
  results
}
# A formula finds Surv and strata from where it was made.
environment(arm_results) <- asNamespace("survival")
