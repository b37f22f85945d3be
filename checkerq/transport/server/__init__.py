"""The HTTP server: its processes, its connections, and the application that it runs."""
