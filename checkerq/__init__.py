"""checkerq: a durable multi-tenant message queue server made for automated grading."""
