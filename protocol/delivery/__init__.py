"""Turns frames into packets, and delivers them over media that may lose, duplicate or reorder packets."""
