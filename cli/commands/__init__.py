"""One module for each command, with a `register(app)`.

All are imported for `--help`, so each imports the rest of Edgefare inside its function.
"""
