"""The hull, in which each variable follows the mechanism of any one environment."""
