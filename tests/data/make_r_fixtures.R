# Writes the numbers and files that the tests take from R. Run it in this folder.
library(splines)
visits <- data.frame(
  id = rep(1:6, each = 4),
  x = c(0.3, 1.1, 2.4, 3.9, 0.5, 1.7, 2.2, 4.4, 0.9, 1.3, 3.1, 4.8,
        0.2, 1.9, 2.8, 3.3, 0.7, 1.5, 2.6, 4.1, 0.1, 2.0, 3.6, 5.0),
  age.visit = 40 + (1:24)^1.3,
  diet = rep(c("barley", "mixed", "Lupins"), 8),
  arm = rep(c("placebo", "drug"), each = 12),
  y = round(sin(1:24), 3)
)
later <- transform(visits[c(5, 2, 22), ], x = c(-1, 2.5, 6.5))
formulas <- c(
  "x + I(x^2)", "-1 + x", "0 + diet + x", "x * diet", "diet * arm", "x:diet", "x:arm + diet + x",
  "arm / x", "(x + diet + arm)^2", "0 + x:arm + diet", "factor(id)", "log(age.visit)",
  "I(age.visit^2) + sqrt(age.visit)", "poly(x, 2)", "poly(x, 3, raw = TRUE)", "bs(x, df = 4)",
  "bs(x, knots = c(1, 3), degree = 2)", "ns(x, 3)", "ns(x, df = 2) * arm", "scale(x)",
  "I(x > 2)", "pmax(x - 2, 0)", "ifelse(arm == 'drug' & x > 1, x, 0)", "x * diet - diet",
  "relevel(factor(diet), ref = 'mixed')"
)
invisible(Sys.setlocale("LC_COLLATE", "C"))
visits$diet <- factor(visits$diet, c("barley", "Lupins", "mixed"))  # an English locale's order
matrices <- lapply(setNames(formulas, formulas), function(text) {
  model <- lm(as.formula(paste("y ~", text)), visits)
  right <- delete.response(terms(model))
  frame <- suppressWarnings(model.frame(right, later, xlev = model$xlevels))
  list(fitted = unname(model.matrix(model)), later = unname(model.matrix(right, frame)))
})

chains <- sapply(1:3, function(k) sin(k * (1:40)^1.1) * k + k / 3)
pbc <- read.csv("../../pybequt/datasets/pbc.csv")
cox <- survival::coxph(survival::Surv(years, death) ~ drug + age10, pbc[!duplicated(pbc$id), ])
jsonlite::write_json(list(
  visits = visits, later = later, matrices = matrices, chains = t(chains),
  gelman = coda::gelman.diag(coda::mcmc.list(lapply(1:3, function(k) coda::mcmc(chains[, k]))),
                             autoburnin = FALSE)$psrf[1],
  cox = list(mean = unname(coef(cox)), se = unname(sqrt(diag(vcov(cox)))))
), "from_r.json", digits = 10)

sample <- data.frame(
  id = c("007", "007", "7", "7"), week = c(1L, 2L, 1L, 2L), protein = c(3.63, NA, 3.25, 1234.5),
  diet = factor(c("orge", "orge", "bl\u00e9", "bl\u00e9"), c("orge", "bl\u00e9"))
)
saveRDS(sample, "sample.rds")
other <- data.frame(a = 1:2)
save(sample, other, file = "two_frames.rda")
