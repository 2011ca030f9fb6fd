"""Proves how much any plan can earn, and settles small markets on the way."""
