"""Starts real servers and databases, for the tests and the tools."""
