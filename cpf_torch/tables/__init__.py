"""The columns of a table: their names, types and limits. Nothing here knows of files or of models."""
