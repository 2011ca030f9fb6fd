"""The market, the plan and the pins, with their checks. No method belongs here."""
