"""Runs an answer apart from its grader.

A grader asks over a socket in the job's folder. The server is a child of the job's supervisor, so
it is outside the grader's sandbox. Sandboxes are never nested, and a grader needs no privileges.
These modules import only the standard library, because the supervisor has no site-packages.
"""
