"""Metrics for Prometheus. They observe the daemon, and steer nothing."""
