"""`link.medium = "serial"`: one bus that all agents hear."""
