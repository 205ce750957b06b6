# metafor's fits of published summaries. With metafor installed, and SEMROBUST_DATA set, this
# rewrites metafor.json:
#
#   cd tests/model/references && python studies.py | Rscript by_metafor.R
#
# Each figure is an effect in a new study: its estimate, and the ends of its 80% prediction interval.
# Effects on shares are log odds ratios.
suppressMessages(library(metafor))

LEVEL <- 80

object <- function(names, values, gap = " ") {
  paste0("{", paste0('"', names, '": ', values, collapse = paste0(",", gap)), "}")
}
figures <- function(arms, names, found) {
  effects <- object(names, sprintf("[%.5g, %.5g, %.5g]", found$pred, found$pi.lb, found$pi.ub))
  object(c("sum of squares", "effects"), c(sprintf("%.6g", sum(arms$y^2)), effects), "\n  ")
}

shares <- function(name) {
  arms <- read.csv(file.path(Sys.getenv("SEMROBUST_DATA"), "groups", paste0(name, ".csv.gz")))
  escalc("PLO", xi = round(y * n), ni = n, data = arms)
}

# With Knapp and Hartung's intervals, which allow for the error of the heterogeneity.
regression <- function(name, attribute, values) {
  arms <- shares(name)
  control <- arms[arms$arm == "control", ]
  treated <- arms[arms$arm != "control", ]
  stopifnot(control$site == treated$site)
  fit <- rma(treated$yi - control$yi, treated$vi + control$vi, mods = control[[attribute]], test = "knha")
  figures(arms, values, predict(fit, newmods = values, level = LEVEL))
}

# Each study has a fixed level, so only comparisons within studies count. tau2 is a contrast's.
network <- function(arms, reference) {
  arms$arm <- relevel(factor(arms$arm), reference)
  fit <- rma.mv(yi, vi, mods = ~ 0 + factor(site) + arm, random = ~ arm | site, rho = 1 / 2, data = arms)
  others <- levels(arms$arm)[-1]
  contrasts <- outer(paste0("arm", others), names(coef(fit)), "==") * 1
  figures(arms, others, predict(fit, newmods = contrasts, level = LEVEL))
}

found <- c(
  bcg = regression("bcg", "site_latitude", c(13, 33, 55)),
  cholesterol = regression("cholesterol", "site_chol_reduction", c(0.5, 1, 1.4)),
  antidepressants = network(shares("antidepressants"), "Placebo"),
  means = network(escalc("MN", mi = y, sdi = sd, ni = n, data = read.csv(file("stdin"))), "control")
)
versions <- object(c("R", "metafor"), sprintf('"%s"', c(format(getRversion()), format(packageVersion("metafor")))))
writeLines(object(c("versions", names(found)), c(versions, found), "\n "), "metafor.json")
