# Rscript fit.R LIBRARY FOLDER YEARS MEMORY TWEEDIE fits the files that bench/tmb/peer.py wrote.
# It prints the log-likelihood, the range, and any index.
suppressMessages({
  library(Matrix)
  library(TMB)
})
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
flags <- setNames(as.list(as.integer(arguments[3:5])), c("years", "memory", "tweedie"))
sparse <- function(name) as(readMM(file.path(arguments[2], paste0(name, ".mtx"))), "generalMatrix")

rows <- as.matrix(read.table(file.path(arguments[2], "rows.txt")))
design <- rows[, -(1:2), drop = FALSE]
spde <- list(M0 = sparse("M0"), M1 = sparse("M1"), M2 = sparse("M2"))
nodes <- nrow(spde$M0)
data <- list(
  reading = rows[, 1], year = rows[, 2], design = design, projection = sparse("projection"),
  spde = spde, memory = flags$memory, tweedie = flags$tweedie,
  cells = if (flags$tweedie) sparse("cells") else sparse("projection")[0, ]
)
start <- list(
  trend = rep(log(mean(rows[, 1])), ncol(design)), log_range = log(sqrt(sum(spde$M0)) / 10),
  log_sd_static = 0, log_sd_yearly = -0.5, atanh_ar = 0.3, log_dispersion = 1, logit_power = 0,
  spatial = numeric(nodes), yearly = array(0, c(nodes, flags$years))
)
unused <- c(
  if (!flags$years) "log_sd_yearly", if (!flags$memory) "atanh_ar",
  if (!flags$tweedie) c("log_dispersion", "logit_power")
)
model <- MakeADFun(
  data, start, map = sapply(unused, function(name) factor(NA), simplify = FALSE),
  random = c("spatial", if (flags$years) "yearly"), DLL = basename(arguments[1]), silent = TRUE
)
found <- nlminb(model$par, model$fn, model$gr)
errors <- sdreport(model, bias.correct = flags$tweedie == 1)
cat(-found$objective, exp(found$par["log_range"]), errors$unbiased$value, "\n")
