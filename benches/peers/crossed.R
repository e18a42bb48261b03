# Fit the crossed random effects of benches/crossed.py with glmmTMB, and print the result as JSON.
#   Rscript crossed.R COUNTS_CSV poisson|nbinom2
# `seconds` is the call of glmmTMB alone, which includes its standard errors.
suppressMessages(library(glmmTMB))
args <- commandArgs(TRUE)
counts <- transform(read.csv(args[1]), site = factor(site), observer = factor(observer))
seconds <- system.time(
  fit <- glmmTMB(count ~ forest + (1 | site) + (1 | observer), counts, family = args[2])
)[["elapsed"]]

# The parameters are the coefficients, then any log dispersion, then the log SDs.
labels <- c("intensity.Intercept", "intensity.forest", if (args[2] == "nbinom2") "counts.dispersion",
            "intensity.sd(site)", "intensity.sd(observer)")
estimate <- setNames(fit$sdr$par.fixed, labels)
se <- setNames(sqrt(diag(fit$sdr$cov.fixed)), labels)
estimate[-(1:2)] <- exp(estimate[-(1:2)])
se[-(1:2)] <- se[-(1:2)] * estimate[-(1:2)]
cat(jsonlite::toJSON(list(
  loglik = as.numeric(logLik(fit)), estimate = as.list(estimate), se = as.list(se),
  converged = fit$fit$convergence == 0 && fit$sdr$pdHess, seconds = seconds
), auto_unbox = TRUE, digits = 8, pretty = TRUE), "\n")
