"""Checks the proofs in a certificate. Indices: k service, i access point, j node."""
