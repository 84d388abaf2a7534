"""Compares a run's ledger with a packet capture."""
