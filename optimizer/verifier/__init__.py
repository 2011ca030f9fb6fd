"""Checks plans against the market's own words. It shares no code with any method."""
