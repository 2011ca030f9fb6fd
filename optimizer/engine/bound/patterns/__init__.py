"""The best placement and quotas at fixed prices, by branch and price over patterns."""
