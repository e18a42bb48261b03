# mgcv's REML smooths of real surveys, at 50 quantiles of each covariate.
# Rscript benches/peers/mgcv.R DATA > benches/peers/mgcv.csv
suppressMessages(library(mgcv))
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], name))

cod <- read("pacific_cod/tows.csv")
warbler <- read("pa_warbler/atlas_points.csv")
jay <- read("island_scrub_jay/points.csv")
woodpecker <- merge(read("green_woodpecker/counts.csv"), read("green_woodpecker/sites.csv"), by = "site")
woodpecker <- woodpecker[woodpecker$year >= 2015, ]
crossbill <- read("swiss_birds/crossbill.csv")
cases <- list(
  cod = list(cod$depth, cod$present, binomial()),
  warbler = list(warbler$elevation, warbler$v1, binomial()),
  jay = list(jay$chaparral, jay$n_0_100 + jay$n_100_200 + jay$n_200_300, nb()),
  woodpecker = list(woodpecker$elevation, woodpecker$count, nb()),
  crossbill = list(crossbill$ele, crossbill$det011, binomial())
)

rows <- NULL
for (name in names(cases)) {
  data <- na.omit(data.frame(x = cases[[name]][[1]], y = cases[[name]][[2]]))
  at <- data.frame(x = quantile(data$x, (1:50 - 0.5) / 50))
  row <- data.frame(case = rep(name, 50))
  for (basis in c("ps", "tp")) {
    fit <- gam(y ~ s(x, bs = basis), family = cases[[name]][[3]], data = data, method = "REML")
    curve <- predict(fit, at, type = "terms", se.fit = TRUE)
    row[paste0(basis, c("", "_se"))] <- round(cbind(curve$fit, curve$se.fit), 4)
  }
  rows <- rbind(rows, row)
}
write.csv(rows, stdout(), row.names = FALSE, quote = FALSE)
