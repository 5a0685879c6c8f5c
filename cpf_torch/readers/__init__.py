"""From files to a table: formats, layouts and joins."""
