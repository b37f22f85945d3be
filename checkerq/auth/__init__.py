"""Who is calling, and for which project."""

from checkerq.auth.principal import DEFAULT_PROJECT, Principal, check_project

__all__ = ["DEFAULT_PROJECT", "Principal", "check_project"]
