"""Reading input: tables, graphs, files, roles and their numeric encoding."""
