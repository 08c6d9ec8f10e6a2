# Runs R's packages as peers: Rscript peers.R TASK GIVEN.csv RESULT.csv [MORE.csv]
# GIVEN has the response y, covariates x1, x2, ... and coordinates u, v.
arguments <- commandArgs(trailingOnly = TRUE)
given <- read.csv(arguments[2])
terms <- grep("^x", names(given), value = TRUE)
x <- given[terms]
sites <- given[c("u", "v")]
set.seed(0)

seconds <- function(work) system.time(work)[["elapsed"]]

peak_gigabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e9
}

fit_bam <- function(rows, y = "y", more = NULL, family = gaussian()) {
  formula <- reformulate(c(terms, more, "s(u, v, k = 200)"), y)
  mgcv::bam(formula, family, rows, discrete = TRUE, nthreads = parallel::detectCores())
}

tasks <- list(
  spmoran = function() {
    data.frame(seconds = seconds(spmoran::resf(given$y, x, meig = spmoran::meigen_f(sites))))
  },
  spmoran_each = function() {
    basis <- spmoran::meigen_f(sites)
    responses <- given[grep("^y", names(given))]
    data.frame(seconds = sapply(responses, function(y) seconds(spmoran::resf(y, x, meig = basis))))
  },
  spmoran_stepwise = function() {
    data.frame(seconds = seconds(spmoran::esf(given$y, x, meig = spmoran::meigen(sites), fn = "r2")))
  },
  spmoran_varying = function() {
    data.frame(seconds = seconds(spmoran::resf_vc(
      given$y, x[1:3], xconst = x[-(1:3)], meig = spmoran::meigen_f(sites), x_sel = FALSE
    )))
  },
  # On the rows that are not held, with the basis made before the clock starts.
  spmoran_further = function() {
    job <- given$job[1]
    kept <- given$held == 0
    new <- list(x = x[!kept, ], sites = as.matrix(sites[!kept, ]), time = given$time[!kept])
    y <- given$y[kept]
    x <- x[kept, ]
    sites <- as.matrix(sites[kept, ])
    basis <- switch(job,
      error = , lag = spmoran::weigen(sites),
      quantile = spmoran::meigen(sites),
      time = spmoran::meigen_f(sites, coords_z = given$time[kept]),
      spmoran::meigen_f(sites)
    )
    time <- seconds(fit <- switch(job,
      smooth = spmoran::resf(y, x, meig = basis, nvc = TRUE),
      time = spmoran::resf(y, x, meig = basis),
      varying_select = , uncentred = spmoran::resf_vc(y, x, meig = basis),
      box_cox = spmoran::resf(y, x, meig = basis, nongauss = spmoran::nongauss_y(y_nonneg = TRUE)),
      quantile = spmoran::resf_qr(y, x, meig = basis, tau = c(0.1, 0.5, 0.9)),
      error = spmoran::lsem(y, x, weig = basis),
      lag = spmoran::lslm(y, x, weig = basis)
    ))
    found <- data.frame(seconds = time, power = NA, rmse = NA)
    if (job == "box_cox") found$power <- unlist(fit$tr_bpar)[[1]]
    if (job == "time") {
      vectors <- spmoran::meigen0(basis, new$sites, coords_z0 = new$time)
      errors <- spmoran::predict0(fit, vectors, x0 = new$x)$pred$pred - given$y[!kept]
      found$rmse <- sqrt(mean(errors^2))
    }
    found
  },
  # MORE has a row for each count that is not zero: its site, gene and count.
  SPARK_x = function() {
    more <- read.csv(arguments[4], colClasses = c("integer", "integer", "numeric"))
    counts <- Matrix::sparseMatrix(
      more$gene, more$site, x = more$count, dims = c(max(more$gene), nrow(sites)),
      dimnames = list(seq_len(max(more$gene)), NULL)
    )
    time <- seconds(found <- SPARK::sparkx(counts, as.matrix(sites), verbose = FALSE)$res_mtest)
    data.frame(gene = as.integer(rownames(found)), p = found$combinedPval, seconds = time)
  },
  mgcv_smooth = function() {
    formula <- reformulate(c(sprintf("s(%s)", terms), "s(u, v, k = 200)"), "y")
    fit <- mgcv::bam(formula, data = given[given$held == 0, ], discrete = TRUE)
    new <- given[given$held == 1, ]
    data.frame(rmse = sqrt(mean((predict(fit, new) - new$y)^2)))
  },
  # With the columns e1, e2, ... as random effects. Any MORE has new rows, with `year` and `area`.
  mgcv_on_columns = function() {
    library(mgcv)
    columns <- function(rows) list(x = as.matrix(rows[terms]), e = as.matrix(rows[grep("^e", names(rows))]))
    rows <- c(columns(given), list(y = given$y))
    family <- switch(given$family[1], tweedie = tw(), beta = betar(eps = 1e-14))
    penalty <- list(e = list(diag(ncol(rows$e))))
    time <- seconds(fit <- gam(y ~ x + e, family, rows, paraPen = penalty, method = "REML"))
    found <- data.frame(
      seconds = time, loglik = -fit$gcv.ubre, dispersion = fit$reml.scale,
      theta = fit$family$getTheta(TRUE), slope = coef(fit)[2], se = sqrt(vcov(fit)[2, 2])
    )
    if (length(arguments) < 4) return(found)
    more <- read.csv(arguments[4])
    means <- exp(predict(fit, columns(more), type = "lpmatrix") %*% t(rmvn(1000, coef(fit), vcov(fit))))
    totals <- rowsum(more$area * means, more$year)
    limits <- apply(totals, 1, quantile, c(0.025, 0.975))
    at_mode <- rowsum(more$area * c(predict(fit, columns(more), type = "response")), more$year)
    cbind(found, at_mode = at_mode[, 1], estimate = rowMeans(totals), low = limits[1, ], high = limits[2, ])
  },
  mgcv = function() data.frame(seconds = seconds(fit_bam(given))),
  mgcv_each = function() {
    family <- switch(given$family[1], poisson = poisson(), binomial = binomial(), mgcv::nb())
    data.frame(seconds = sapply(grep("^y", names(given), value = TRUE), function(y) {
      seconds(fit_bam(given, y, "offset(known)", family))
    }))
  },
  mgcv_predict = function() {
    do.call(rbind, lapply(split(given, given$replication), function(rows) {
      time <- seconds(fit <- fit_bam(rows[rows$held == 0, ]))
      new <- predict(fit, rows[rows$held == 1, ], se.fit = TRUE)
      data.frame(
        replication = rows$replication[1], seconds = time,
        coef = coef(fit)[["x1"]], se = sqrt(vcov(fit)["x1", "x1"]),
        mean = new$fit, spread = sqrt(new$se.fit^2 + fit$sig2)
      )
    }))
  }
)

suppressMessages(library(sub("_.*", "", arguments[1]), character.only = TRUE))
result <- tasks[[arguments[1]]]()
result$gigabytes <- peak_gigabytes()
write.csv(result, arguments[3], row.names = FALSE)
