"""Measures what one tenant's heavy work does to another tenant."""
