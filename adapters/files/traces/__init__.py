"""Demand as monitoring tools and spreadsheets export it, read a column at a time.

Each format gives `Samples`, still as text. `naming`, `stamps` and `amounts` read their three
parts, `periods` groups them, `summing` adds them up, and `reading` holds these steps together.
"""
