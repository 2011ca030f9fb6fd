"""Replays a trace through the daemon, and scores each plan on the demand that came after it."""
