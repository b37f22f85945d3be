"""Scripts that run in an answer's sandbox, where checkerq itself may not be importable."""
