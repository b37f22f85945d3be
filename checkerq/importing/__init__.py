"""Brings the users and the waiting submissions of an XQueue site into a store."""
