"""Divides each node among its tenants, once prices and placement are chosen."""
