"""Finds plans with quotas by moving surcharges, since a binding quota acts as one."""
