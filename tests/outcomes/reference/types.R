# Writes types.csv, visits.csv and types.json in the working directory. types.json has the packages' versions.
library(MASS)
library(survival)
library(sandwich)

set.seed(2)
n <- 240
d <- data.frame(a = rbinom(n, 1, 0.5), b = rbinom(n, 1, 0.4), x = round(rnorm(n), 2))
eta <- 0.8 * d$a - 0.7 * d$b + 0.3 * d$x
d$years <- round(runif(n, 0.2, 3), 2)
d$even <- rbinom(n, 40, d$years * exp(eta) / 40)  # a little under Poisson's variance
d$spread <- rnbinom(n, size = 2, mu = d$years * exp(eta))
d$grade <- findInterval(1.5 * eta + rlogis(n), c(-1, 0.2, 1.5))
d$weight <- round(runif(n, 0.5, 3), 1)
d$small <- sort(sample(50, n, replace = TRUE))  # sets of any size, with any number of cases
d$large <- rep(1:2, c(150, 90))
d$case <- rbinom(n, 1, plogis(1.5 * eta + rnorm(50)[d$small]))
write.csv(d, "types.csv", row.names = FALSE, quote = FALSE)

slopes <- c("a", "b", "x")
describe <- function(fit, covariance = vcov(fit), ...) {
  errors <- sqrt(diag(covariance))[slopes]
  list(log_likelihood = as.numeric(logLik(fit)), coefficients = coef(fit)[slopes], errors = errors, ...)
}
naive <- function(fit) structure(fit$naive.var, dimnames = dimnames(vcov(fit)))
tight <- glm.control(epsilon = 1e-12, maxit = 100)
values <- list(versions = sapply(c("MASS", "survival", "sandwich"), function(p) format(packageVersion(p))))

fit <- glm(even ~ a + b + x + offset(log(years)), poisson, d, control = tight)
values$poisson <- describe(fit, predictions = fitted(fit)[1:5])
fit <- glm.nb(spread ~ a + b + x + offset(log(years)), d, control = tight)
values$negative_binomial <- describe(fit, predictions = fitted(fit)[1:5], theta = fit$theta)

fit <- polr(factor(grade) ~ a + b + x, d, Hess = TRUE, control = list(reltol = 1e-14))
robust <- sqrt(diag(sandwich(fit)))[slopes]
values$ordinal <- describe(fit, predictions = fitted(fit)[1:5, ], cut_points = fit$zeta, robust = robust)
fit <- suppressWarnings(polr(factor(grade) ~ a + b + x, d, weight, control = list(reltol = 1e-14)))
values$weighted_ordinal <- list(coefficients = coef(fit))

values$small_sets <- describe(clogit(case ~ a + b + x + strata(small), d, method = "exact"))
values$large_sets <- describe(clogit(case ~ a + b + x + strata(large), d, method = "exact"))

# Start/stop rows. Every patient's are split at time 2, when some are censored too.
v <- do.call(rbind, lapply(1:90, function(id) {
  end <- sample(2:9, 1)
  stop <- sort(unique(c(2, sample(end, 2), end)))
  a <- rbinom(1, 1, 0.5)
  rows <- length(stop)
  data.frame(
    id, start = c(0, stop[-rows]), stop, a, b = rbinom(rows, 1, 0.4), x = round(rnorm(rows), 2),
    event = rbinom(rows, 1, plogis(a - 1 + rnorm(1))), cause = c(rep(0, rows - 1), sample(0:2, 1))
  )
}))
write.csv(v, "visits.csv", row.names = FALSE, quote = FALSE)

fit <- coxph(Surv(start, stop, event) ~ a + b + x, v, cluster = id)
curve <- summary(survfit(fit, newdata = v[1, ]), times = c(3, 6))$cumhaz
values$recurrent <- describe(fit, naive(fit), robust = sqrt(diag(vcov(fit))), predictions = curve)
long <- finegray(Surv(start, stop, factor(cause)) ~ a + b + x + id, v, id = id, etype = "1")
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ a + b + x, long, weights = fgwt, ties = "breslow", cluster = id)
values$competing <- describe(fit, naive(fit), robust = sqrt(diag(vcov(fit))))

jsonlite::write_json(values, "types.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
