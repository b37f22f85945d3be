"""Loads a Python grader before its job arrives.

With no sandbox, a *template* process loads it once, and each job is a fork of that. Under
bubblewrap, jobs must not share a sandbox, so a *spare* process loads it and waits for one job.

`preloader` and `loaded` run in the worker. `__main__` is the program of a template or a spare.
"""
