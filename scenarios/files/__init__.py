"""Opens the user's files, decodes their text, and reads the rows that a run or a single agent works on."""
