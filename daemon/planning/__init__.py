"""When a plan is due, what it is made from, and what a period publishes."""
