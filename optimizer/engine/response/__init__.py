"""A service's answer to a menu. The platform's choices do not belong here."""
