# lme4's fits of the trials with many sites. With lme4 installed, this rewrites lme4.json:
#
#   cd tests/model/references && python trials.py | Rscript by_lme4.R
#
# Each figure is a pair of an estimate and its standard error.
suppressMessages(library(lme4))

FORMULA <- y ~ 0 + arm + arm:x + (1 | site) + (1 | site:arm) + (0 + x | site) + (0 + x | site:arm)
SITES <- 0:9

object <- function(names, values, gap = " ") {
  paste0("{", paste0('"', names, '": ', values, collapse = paste0(",", gap)), "}")
}
pairs <- function(names, estimates, errors) {
  object(names, sprintf("[%.5g, %.5g]", estimates, errors))
}

# An arm's mean over a site's rows, and its conditional standard deviation by the delta method.
site_mean <- function(fit, logs, site, arm) {
  rows <- logs[logs$site == site, ]
  rows$arm[] <- arm
  own <- logs$site == site & logs$arm == arm
  slopes <- family(fit)$mu.eta(predict(fit)[own])
  gradient <- getME(fit, "Lambdat") %*% getME(fit, "Zt")[, own] %*% slopes / sum(own)
  variance <- sum(gradient * solve(getME(fit, "L"), gradient, system = "A"))
  c(mean(predict(fit, rows, type = "response")), sigma(fit) * sqrt(variance))
}

figures <- function(logs) {
  logs <- transform(logs, site = factor(site), arm = factor(arm))
  fit <- if (all(logs$y %in% 0:1)) {
    glmer(FORMULA, logs, binomial, control = glmerControl("bobyqa", calc.derivs = TRUE))
  } else {
    lmer(FORMULA, logs, control = lmerControl(calc.derivs = TRUE))
  }
  stopifnot(is.null(fit@optinfo$conv$lme4$messages))
  # theta is the standard deviations over sigma, and the Hessian is that of the deviance.
  theta <- getME(fit, "theta")
  errors <- sqrt(diag(2 * solve(fit@optinfo$derivs$Hessian)))[seq_along(theta)]
  cells <- expand.grid(site = SITES, arm = levels(logs$arm), stringsAsFactors = FALSE)
  means <- mapply(site_mean, cells$site, cells$arm, MoreArgs = list(fit = fit, logs = logs))
  object(c("sum of squares", "fixed", "deviations", "sites"), c(
    sprintf("%.6g", sum(logs$y^2)),
    pairs(names(fixef(fit)), fixef(fit), sqrt(diag(vcov(fit)))),
    pairs(names(theta), sigma(fit) * theta, sigma(fit) * errors),
    pairs(paste(cells$site, cells$arm), means[1, ], means[2, ])
  ), "\n  ")
}

logs <- read.csv(file("stdin"))
found <- sapply(split(logs, logs$trial), figures)
versions <- object(c("R", "lme4"), sprintf('"%s"', c(format(getRversion()), format(packageVersion("lme4")))))
writeLines(object(c("versions", names(found)), c(versions, found), "\n "), "lme4.json")
