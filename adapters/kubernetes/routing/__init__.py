"""Steers requests through the Gateway API."""
