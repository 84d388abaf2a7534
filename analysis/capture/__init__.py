"""Packet captures: reading them, comparing them with a run's ledger, and the Wireshark dissector."""
