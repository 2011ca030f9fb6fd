"""One module or folder for each outside system. Decisions do not belong here."""
