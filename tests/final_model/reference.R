# python test_agreement.py && Rscript reference.R > reference.json && rm study.csv
library(survival)
d <- read.csv("study.csv")
new <- data.frame(age = c(50, 70), crp = c(1, 3), grade = factor(c("a", "c"), c("a", "b", "c")), site = c("north", "south"))
times <- c(0.5, 1, 2)
columns <- function(table) model.matrix(~ age + crp + grade, table)[, -1]
array <- function(values) paste0("[", paste(signif(values, 7), collapse = ", "), "]")
entry <- function(name, slope, covariance, keep, curves = c()) sprintf(
  '  "%s": {"slope": %s, "error": %s, "curves": %s}',
  name, array(slope[keep]), array(sqrt(diag(covariance))[keep]), array(as.numeric(curves)))
survival <- function(fit) summary(survfit(fit, new), times = times)$surv

linear <- lm(y ~ age + crp + grade, d)
logistic <- glm(yes ~ age + crp + grade, binomial, d)
# A multinomial logit is a conditional logit among each row's classes.
chosen <- c(outer(d$kind, 0:2, "=="))
person <- rep(seq_len(nrow(d)), 3)
by_class <- kronecker(rbind(0, diag(2)), cbind(1, columns(d)))
classes <- clogit(chosen ~ by_class + strata(person), method = "breslow")
cox <- coxph(Surv(time, event) ~ age + crp + grade + strata(site), d)
late <- d[d$time > d$entry, ]
design <- coxph(Surv(entry, time, event) ~ age + crp + grade + strata(site), late, weights = w, cluster = patient)
fine_gray <- cmprsk::crr(d$first, d$cause, columns(d))
incidence <- predict(fine_gray, columns(new))
cat("{", paste(collapse = ",\n", c(
  entry("lm", coef(linear), vcov(linear), -1),
  entry("glm", coef(logistic), vcov(logistic), -1),
  entry("multinom", coef(classes), vcov(classes), -c(1, 6)),
  entry("coxph", coef(cox), vcov(cox), 1:4, survival(cox)),
  entry("coxph_design", coef(design), vcov(design), 1:4, survival(design)),
  entry("crr", fine_gray$coef, fine_gray$var, 1:4, incidence[findInterval(times, incidence[, 1]), -1])
)), "}", sep = "\n")
