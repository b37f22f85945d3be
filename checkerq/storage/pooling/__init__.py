"""Spreads queues over pools. A catalogue, kept in the default pool, says where each one is."""
