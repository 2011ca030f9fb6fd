"""A plan for people: as sentences, and as a web page that needs nothing but itself."""
