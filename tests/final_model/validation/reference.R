# Writes reference.json from table.csv, a simulated study, with R's survival. Run it in this folder.
library(survival)
rows <- read.csv("table.csv")
old <- rows[rows$part == "old", ]
new <- rows[rows$part == "new", ]
times <- c(4, 9)

fit <- coxph(Surv(time, cause > 0) ~ age + sex, old)
new$eta <- predict(fit, new)
slope <- coxph(Surv(time, cause > 0) ~ eta, new)
ranking <- concordance(fit, newdata = new)
risk <- 1 - t(summary(survfit(fit, new), times = times)$surv)
checked <- function(k, is_case) {
  weights <- rttright(Surv(time, cause > 0) ~ 1, new, times = times[k])
  weighted.mean(((is_case & new$time <= times[k]) - risk[, k])^2, weights)
}
by_time <- function(curve) summary(curve, times = times)

logistic <- glm(ill ~ age + sex, binomial, old)
new$logit <- predict(logistic, new)
binary_slope <- glm(ill ~ logit, binomial, new)

jsonlite::write_json(list(
  concordance = ranking$concordance, concordance_se = sqrt(ranking$var),
  slope = unname(c(coef(slope), confint(slope))),
  brier = sapply(1:2, checked, is_case = new$cause > 0),
  observed_to_expected = (1 - by_time(survfit(Surv(time, cause > 0) ~ 1, new))$surv) / colMeans(risk),
  incidence = by_time(survfit(Surv(time, factor(cause)) ~ 1, new))$pstate[, 2],
  delayed_risk = 1 - by_time(survfit(Surv(entry, time, cause > 0) ~ 1, new, weights = weight))$surv,
  auc = concordance(ill ~ logit, new)$concordance,
  binary_slope = unname(c(coef(binary_slope)[2], confint.default(binary_slope)[2, ])),
  binary_brier = mean((new$ill - plogis(new$logit))^2)
), "reference.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
