"""Finds good plans, and proves nothing about them."""
