# Writes table.csv and values.json in the working directory. Last run with R survival 3.8-12 and cmprsk 2.2-12.
library(survival)
library(cmprsk)

set.seed(1)
n <- 60
d <- data.frame(x1 = round(rnorm(n), 2), x2 = rbinom(n, 1, 0.5))
d$stratum <- sample(c("a", "b"), n, replace = TRUE)
d$weight <- round(runif(n, 0.5, 3), 1)
d$entry <- sample(0:4, n, replace = TRUE, prob = c(4, 1, 1, 1, 1))
d$time <- d$entry + ceiling(rexp(n, 0.15 * exp(0.7 * d$x1)))  # whole numbers, so entries and exits tie
d$cause <- sample(0:2, n, replace = TRUE, prob = c(1, 2, 1))
write.csv(d, "table.csv", row.names = FALSE, quote = FALSE)

beta <- c(0.5, -0.313)
times <- c(2, 4.5, 9)
fixed <- coxph.control(iter.max = 0)

# Everything at the coefficients `beta`, and then the fitted ones. `rows` says which row of d each line is.
describe <- function(formula, data, ties, rows) {
  fit <- coxph(formula, data, weights = w, ties = ties, init = beta, control = fixed, robust = FALSE, model = TRUE)
  curves <- survfit(fit, newdata = data.frame(x1 = 0, x2 = 0), se.fit = FALSE)
  list(
    log_likelihood = fit$loglik[1],
    martingale = rowsum(data$w * residuals(fit, "martingale"), rows),
    score_residuals = t(rowsum(data$w * residuals(fit, "score"), rows)),
    information = solve(fit$var),
    baseline = summary(curves, times = times, extend = TRUE)$cumhaz,
    concordance = fit$concordance[["concordance"]],
    coefficients = coef(coxph(formula, data, weights = w, ties = ties, robust = FALSE))
  )
}

values <- list()
designs <- list(NULL, "entry", "strata", "weights", c("entry", "strata", "weights"))
for (parts in designs) {
  d$start <- if ("entry" %in% parts) d$entry else 0
  d$group <- if ("strata" %in% parts) d$stratum else "all"
  d$w <- if ("weights" %in% parts) d$weight / sum(d$weight^2) * sum(d$weight) else 1
  d$row <- seq_len(n)
  name <- paste(parts, collapse = " ")
  cox <- Surv(start, time, cause > 0) ~ x1 + x2 + strata(group)
  values[[trimws(paste("survival", name))]] <- describe(cox, d, "efron", d$row)
  if (length(parts)) {
    long <- finegray(
      Surv(start, time, factor(cause)) ~ x1 + x2 + row + group + strata(group), d, id = row, etype = "1"
    )
    long$w <- long$fgwt * d$w[long$row]  # finegray's own `weights` go to the wrong rows when there are strata
    gray <- describe(Surv(fgstart, fgstop, fgstatus) ~ x1 + x2 + strata(group), long, "breslow", long$row)
    gray$concordance <- NULL  # survival weights these pairs by the censoring curve, and we do not
    values[[paste("competing_risks", name)]] <- gray
  }
}

gray <- crr(d$time, d$cause, d[c("x1", "x2")], gtol = 1e-12)
jumps <- stepfun(gray$uftime, c(0, cumsum(gray$bfitj)))
values$crr <- list(
  coefficients = gray$coef, log_likelihood = gray$loglik, information = gray$inf, baseline = jumps(times)
)

field <- function(name, text) sprintf('"%s": %s', name, text)
numbers <- function(x) sprintf("[%s]", paste(signif(as.vector(x), 10), collapse = ", "))
object <- function(x, show) sprintf("{\n%s\n}", paste(field(names(x), sapply(x, show)), collapse = ",\n"))
writeLines(object(values, function(case) object(case, numbers)), "values.json")
