# Fits one model for families.py or serial.py, and prints its seconds and log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
suppressMessages({
  library(glmmTMB)
  library(ordinal)
})
seconds <- system.time(fit <- eval(parse(text = arguments[2])))[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)), "\n")
