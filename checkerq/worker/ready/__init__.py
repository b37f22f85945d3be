"""The ready-made graders.

`setups` runs in the worker. Each of the others is a function grader like any user's: it has a
`grade` for a job and a `check` for the self-test, and it starts learners' code only through `runs`.
"""
