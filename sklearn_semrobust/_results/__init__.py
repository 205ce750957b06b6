"""The answers, in the user's names and units: worst cases, forecasts, tables and warnings."""
