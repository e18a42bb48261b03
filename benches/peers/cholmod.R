# The seconds that CHOLMOD takes for one numeric factorisation of a pattern, and for one solve, as JSON.
#   Rscript cholmod.R PATTERN.csv
suppressMessages(library(Matrix))
entries <- read.csv(commandArgs(TRUE)[1])
graph <- sparseMatrix(entries$column + 1, entries$row + 1, x = -1, symmetric = TRUE)
matrix <- graph + Diagonal(x = 3 - rowSums(graph))
right <- rep(1, nrow(matrix))
each <- function(work) min(replicate(5, system.time(for (k in 1:20) work())[["elapsed"]])) / 20
times <- sapply(c(TRUE, FALSE), function(supernodal) {
  factor <- Cholesky(matrix, super = supernodal)
  c(each(function() update(factor, matrix)), each(function() solve(factor, right)))
})
cat(jsonlite::toJSON(list(factorise = min(times[1, ]), solve = min(times[2, ])), auto_unbox = TRUE, digits = 8), "\n")
