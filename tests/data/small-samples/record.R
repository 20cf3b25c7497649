# Records lmerTest's, pbkrtest's and emmeans's results. From the repository's root:
#   Rscript tests/data/small-samples/record.R
suppressMessages({ library(lmerTest); library(emmeans) })

case <- function(data, formula, by, rows = "TRUE", reml = TRUE, weights = NULL) {
  frame <- read.csv(sprintf("skglmm/datasets/data/%s.csv", data))
  kept <- which(with(frame, eval(parse(text = rows))) & rep(TRUE, nrow(frame)))
  frame <- frame[kept, ]
  frame$w <- if (is.null(weights)) 1 else with(frame, eval(parse(text = weights)))
  tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  arguments <- list(as.formula(formula), frame, REML = reml, weights = frame$w, control = tight)
  model <- suppressMessages(do.call(lmer, arguments))
  methods <- c(satterthwaite = "Satterthwaite", kenward_roger = "Kenward-Roger")
  # pbkrtest 0.5.2 does not allow for weights, and takes a variance of zero as estimated.
  has_both <- reml && is.null(weights) && !isSingular(model)
  lapply(names(methods)[seq_len(1 + has_both)], function(name) {
    fixed <- coef(summary(model, ddf = methods[[name]]))
    terms <- anova(model, type = 3, ddf = methods[[name]])
    means <- suppressMessages(emmeans(model, by, lmer.df = tolower(methods[[name]])))
    ours <- if (is.null(weights)) formula else sprintf("%s + weights(%s)", formula, weights)
    list(
      data = data, formula = ours, rows = kept - 1, reml = reml, df_method = name, by = by,
      fixed = unname(fixed[, 1:3]),
      anova = unname(as.matrix(terms[, c("F value", "NumDF", "DenDF")])),
      last_of_type_2 = unlist(unname(tail(anova(model, type = 2, ddf = methods[[name]]), 1)[c(5, 3, 4)])),
      means = unname(as.matrix(summary(means)[, -1])),
      pairs = unname(as.matrix(summary(pairs(means), infer = TRUE)[, -1]))
    )
  })
}

cases <- c(
  case("oats", "yield ~ variety * factor(nitro) + (1 | block/variety)", "variety", "yield %% 7 > 0"),
  case("oats", "yield ~ variety * nitro + (1 | block/variety)", "variety", "yield %% 5 > 0", FALSE),
  case("oats", "yield ~ factor(nitro) + (1 | block) + (1 | variety)", "nitro", "yield %% 4 > 0"),
  case("oats", "yield ~ variety + nitro + (nitro | block)", "variety", "yield %% 6 > 0"),
  case("oats", "yield ~ variety + nitro + (1 | block) + (1 | block:nitro)", "variety"),
  case("rat_pups", "weight ~ dose * sex + poly(size, 2) + (1 | litter)", "dose"),
  case("rat_pups", "weight ~ dose * sex + (1 | litter)", "dose", weights = "1 + litter %% 3"),
  case("rat_pups", "weight ~ dose + (1 | litter)", "dose"),
  case("sleepstudy", "reaction ~ factor(days) + (days || subject)", "days", "days < 4 & reaction > 215"),
  case("owls", "calls ~ food * parent + arrival + (food | nest)", "food")
)
writeLines(jsonlite::toJSON(cases, digits = I(8), auto_unbox = TRUE), "tests/data/small-samples/cases.json")
