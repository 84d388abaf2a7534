"""Analyzes the wire log's windows: splits them into streams, compares the ends of each link, and adds up totals."""
