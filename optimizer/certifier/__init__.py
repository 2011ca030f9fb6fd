"""Builds certificates. Nothing here need be trusted: the verifier checks all that it finds."""
