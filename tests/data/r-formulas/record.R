# Records model.matrix for seeded random formulas, and for the functions below.
#   Rscript record.R [count] [file]
suppressMessages({library(splines); library(lme4); library(jsonlite)})
arguments <- commandArgs(TRUE)
count <- if (length(arguments)) as.integer(arguments[1]) else 250
file <- if (length(arguments) > 1) arguments[2] else "matrices.json.gz"
set.seed(1)

d <- expand.grid(f = c("a", "b", "c"), e = c("a", "b"), flag = c(FALSE, TRUE), copy = 1:4,
                 stringsAsFactors = FALSE)[-4]
n <- nrow(d)
d <- transform(d, x = round(rnorm(n), 2), z = round(runif(n, 0.5, 9.5), 2),
               k = sample(rep(1:4, n / 4)), m = sample(2:9, n, TRUE))

pick <- function(...) sample(c(...), 1)
arithmetic <- function(depth) {
  if (!depth || runif(1) < 0.2) return(pick("k", "m", "k", "m", "z", "2", "3"))
  operand <- function() sprintf(pick("%s", "%s", "%s", "(%s)", "-%s"), arithmetic(depth - 1))
  if (runif(1) < 0.1) return(paste0(operand(), "^", pick("2", "-1")))
  paste(operand(), pick("+", "-", "*", "*", "%%", "%/%"), operand())
}
condition <- function(depth) {
  if (depth && runif(1) < 0.6)
    return(paste(condition(depth - 1), pick("&", "|", "& !", "| !"), condition(depth - 1)))
  pick(paste(pick("k", "m * k %% 3", "m - k"), pick("<", ">=", "==", "!="), pick("2", "m %/% 2")),
       "f == e", "f != 'b'", "'a' == e", "k %in% 2:3", "f %in% c('a', 'c')", "flag", "!x > 0")
}
variable <- function() {
  if (runif(1) < 0.85) return(pick("x", "z", "f", "e", "f", "e", "x", "flag", "factor(k > 2)"))
  pick("log(z)", "poly(z, 2)", "(x > 0)", "scale(z)", "cut(z, 2)")
}
terms_of <- function(depth) {
  if (!depth || runif(1) < 0.2) return(variable())
  operand <- function() sprintf(pick("%s", "(%s)"), terms_of(depth - 1))
  if (runif(1) < 0.15)
    return(sprintf(pick("(0 + %s)", "(%s - 1)", "(1 + %s)", "(%s)^2", "(-1 + %s)", "(%s + 0)"),
                   terms_of(depth - 1)))
  paste(operand(), pick("+", "+", "+", "-", "*", "*", ":", ":", "/", "%in%"), operand())
}

functions <- c(
  "ns(z, 3)", "ns(z)", "splines::ns(z, df = 4)", "ns(z, knots = c(7, 3))", "ns(z, knots = 5L)",
  "ns(z, 3, Boundary.knots = c(2, 8))", "0 + ns(z, 3, intercept = TRUE)",
  "ns(z, knots = quantile(z, c(.3, .6)), Boundary.knots = range(z))",
  "bs(z, knots = 5)", "bs(z, knots = c(7, 3))", "bs(z, 5, degree = 2)", "bs(z, degree = 1)",
  "bs(z, knots = seq(2, 8, by = 3))", "bs(z, df = 5, Boundary.knots = c(0, 12))",
  "0 + bs(z, 5, intercept = T)", "poly(x, 2, raw = T)", "poly(x, 3)", "poly(x, z, degree = 2)",
  "poly(x, z, m, degree = 2, raw = TRUE)", "scale(x, scale = F)", "scale(z, 1, 2)",
  "scale(z, center = FALSE)", "cut(z, 3)", "cut(z, breaks = c(0, 6, 3, 10))",
  "cut(k, c(1, 2, 4), include.lowest = TRUE)", "cut(k, c(1, 3, 5), right = FALSE)",
  "cut(x, c(-Inf, 0, Inf), labels = c('low', 'high'))", "cut(z, 4, labels = FALSE)",
  "cut(z, quantile(z), include.lowest = T)", "cut(z, 3, ordered_result = TRUE)",
  "relevel(factor(f), ref = 'b')", "relevel(factor(m), 3)", "relevel(factor(k), '3')",
  "interaction(f, e)", "interaction(f, e, sep = '_', lex.order = TRUE)",
  "factor(k, ordered = TRUE)", "ordered(f, c('c', 'a', 'b'))", "factor(f, c('b', 'a', 'c'))",
  "factor(k, labels = c('p', 'q', 'q', 'r'))", "C(factor(f), contr.sum(3))", "C(factor(f), sum)",
  "C(factor(f), helmert)", "C(factor(k), contr.poly)", "C(factor(f), contr.SAS)",
  "C(factor(f), contr.treatment(3, base = 2))", "C(factor(f), contr.treatment, base = 3)",
  "as.numeric(factor(f))", "as.numeric(factor(m * 2))", "as.integer(x * 3)", "as.character(k > 2)",
  "as.numeric(factor(f, levels = c('c', 'none', 'a', 'b')))", "as.numeric(cut(z, 3))",
  "dummy(f, 'b')", "dummy(f)", "dummy(k, c(2, 4))", "sin(2 * pi * z / 12)", "log(z, base = 2)",
  "I(x - mean(x, trim = 0.2))", "I(z / IQR(z) + median(z) * sd(z) - var(z))", "round(z / 3, digits = 1)",
  "I(z - mean(z, na.rm = TRUE))", "pmax(x, 0, z - 8)", "ifelse(f == e, x, z)", "ifelse(x > 0, f, e)",
  "ifelse(x > 0, log(x), 0)", "I(x > 0 & log(x) > -1)", "xor(flag, k > 2)", "I(2^-x)", "I(2^k^0.5)",
  "I(m + k %in% c(2, 3))", "I(k %in% 4:3)", "k %% 2", "I(flag == T)", "lgamma(z) + pnorm(x)"
)
expressions <- replicate(count %/% 2, pick(sprintf("I(x * (%s))", arithmetic(3)),
                                           sprintf("I(x * (%s))", condition(2))))
record <- function(formulas) {
  matrices <- lapply(formulas, function(formula) suppressWarnings(
    model.matrix(as.formula(paste("~", formula)), model.frame(
      as.formula(paste("~", formula)), d, na.action = na.pass))))
  kept <- sapply(matrices, function(m) ncol(m) %in% 1:30 && all(is.finite(m)))
  setNames(lapply(matrices[kept], function(m) unname(t(m))), formulas[kept])
}
recorded <- list(
  source = R.version.string, data = d, columns = record(unique(c(functions, expressions))),
  spans = record(unique(replicate(count, terms_of(3))))
)
connection <- gzfile(file, "w")
writeLines(toJSON(recorded, dataframe = "columns", digits = I(10), auto_unbox = TRUE), connection)
close(connection)
