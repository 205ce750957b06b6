"""Reading the logs: from tables, roles, graphs and files to coded rows."""
