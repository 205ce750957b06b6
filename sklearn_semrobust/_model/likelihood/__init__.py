"""The cells' likelihood: their noise, and what weights, clusters and skewness add to its errors."""
