"""Fault injection. docs/faults.md has the method."""
