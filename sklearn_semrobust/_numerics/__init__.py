"""Tools that know only numbers: rows, regressions and mathematical programs."""
