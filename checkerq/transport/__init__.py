"""HTTP: one package for each protocol. A responder parses, calls one service and renders."""
