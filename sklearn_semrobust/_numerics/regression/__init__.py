"""The one fitter of linear, multinomial and other regressions. It knows only numbers."""
