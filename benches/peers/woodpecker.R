# Fit mixed models to the Swiss green woodpecker counts with glmmTMB, and print what tests/studies/test_glmmtmb.py holds.
#   Rscript woodpecker.R DATA_DIR
suppressMessages(library(glmmTMB))
folder <- file.path(commandArgs(TRUE)[1], "green_woodpecker")
counts <- merge(read.csv(file.path(folder, "counts.csv")), read.csv(file.path(folder, "sites.csv")))
counts <- transform(counts[!is.na(counts$count), ], height = elevation / 1000, decade = (year - 2010) / 10)

formulas <- list(
  crossed = count ~ height + (1 | site) + (1 | year),
  correlated = count ~ height + decade + (1 + decade | site) + (1 | year),
  independent = count ~ height + decade + (1 | site) + (0 + decade | site) + (1 | year)
)
for (name in names(formulas)) for (family in c("poisson", "nbinom2")) {
  fit <- glmmTMB(formulas[[name]], counts, family = family)
  stopifnot(fit$sdr$pdHess)
  covariances <- VarCorr(fit)$cond
  correlations <- attr(covariances$site, "correlation")
  printed <- list(
    rows = nobs(fit), loglik = as.numeric(logLik(fit)),
    coefficients = fixef(fit)$cond, se = sqrt(diag(vcov(fit)$cond)),
    sds = unlist(lapply(covariances, attr, "stddev")), correlation = correlations[lower.tri(correlations)],
    dispersion = if (family == "nbinom2") sigma(fit)
  )
  cat(name, family, "\n")
  for (part in names(printed)) cat(" ", part, sprintf("%.9g", printed[[part]]), "\n")
}
