"""Who is calling, for which project, and in which role."""
