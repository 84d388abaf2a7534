"""The `qdpd` command and its subcommands."""
