"""Forecasts and learned policies, judged at sites that the fit has not seen."""
