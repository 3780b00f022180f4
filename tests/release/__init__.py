"""What users of the first release rely on: its stored files and its documented API. Only public names are used."""
