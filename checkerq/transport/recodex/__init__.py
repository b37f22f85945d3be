"""ReCodEx's broker, monitor and file server. Only `router` and what imports it need pyzmq."""
