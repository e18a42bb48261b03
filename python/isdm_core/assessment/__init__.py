"""Whether a fit describes its data: residuals, tests, scores and comparisons."""
