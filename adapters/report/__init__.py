"""A plan for people: as sentences, and as a web page that needs nothing but itself."""

from edgefare.adapters.report.page import render_page

__all__ = ["render_page"]
