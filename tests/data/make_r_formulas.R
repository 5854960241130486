# Writes R's model matrices for formulas whose meaning depends on types or precedence, and a
# data frame with a column of each common class. Run it in this folder.
stages <- c("none", "mild", "moderate", "severe")
rows <- function(k) data.frame(
  x = round(3 * sin(k) + 0.15, 2), z = round(cos(2 * k), 2), Days = k %% 10, g = k %% 3,
  k = factor(c(5, 10, 20)[k %/% 2 %% 3 + 1]), stage = ordered(stages[k %% 4 + 1], stages),
  a = c("u", "v")[k %/% 5 %% 2 + 1], flag = k %% 7 < 3, y = sin(k^2)
)
fitted <- rows(1:60)
later <- rows(c(71, 75, 76))
formulas <- c(
  'I(stage > "mild")', 'I("moderate" >= stage)', "as.numeric(stage)", "ifelse(k == 10, 0, x)",
  'I(g == "2")', 'I(k != "20")', 'I(flag == "TRUE")', "x %in% a", "z * x %in% a", "(x + z) %in% a",
  "x %in% (a + k)", "(1 + x):z", "x + -1", "a / (x + z)", "I(7 * Days %/% 7)", "I(2 * Days %% 3)",
  "I(-Days %% 3)", "I(2^-x * 3)", "I(-x^2)", "I(!x > 0 & z > 0)", "I(x + !flag)",
  "scale(x, center = FALSE)", "I(z * poly(x, 2, raw = TRUE))",
  'relevel(factor(g), ref = "2")', "relevel(k, ref = 2)", 'factor(g, levels = c("2", "1", "0"))',
  'factor(g, labels = c("b", "c", "a"))', 'factor(g, 0:2, c("low", "high", "high"))',
  'I(ordered(a, levels = c("v", "u")) > "v")', "round(x, 1)", "round(10 * x, -1)",
  "I(g %in% c(1, 2))", 'I(stage %in% c("none", "severe"))', "I(!k %in% 10:20)",
  "splines::ns(x, 2)", "as.numeric(as.character(k))", "pmin(x, z, 0)", "log(base = 2, Days + 1)",
  'ifelse(x > 0, "up", "down")'
)
matrices <- lapply(setNames(formulas, formulas), function(text) {
  model <- lm(as.formula(paste("y ~", text)), fitted)
  right <- delete.response(terms(model))
  frame <- model.frame(right, later, xlev = model$xlevels)
  list(fitted = unname(model.matrix(model)), later = unname(model.matrix(right, frame)))
})
jsonlite::write_json(list(fitted = fitted, later = later, matrices = matrices), "r_formulas.json", digits = 9)

classes <- data.frame(
  count = c(1L, NA, 3L), truth = c(TRUE, NA, FALSE), word = c("a", NA, "c"),
  stage = ordered(c("mild", NA, "none"), stages), wait = as.difftime(c(1, NA, 2), units = "weeks"),
  asis = I(c(1.5, NA, 2.5))
)
classes$big <- bit64::as.integer64(c("9007199254740993", NA, "-4"))
classes$arm <- haven::labelled_spss(c(2, 98, 1), c(placebo = 1, drug = 2), na_range = c(90, 99))
classes$money <- structure(c(150, NA, 250), class = "cents")
classes$pair <- cbind(1:3, 4:6)
classes$nested <- list(1, 2:3, "a")
saveRDS(classes, "classes.rds")
