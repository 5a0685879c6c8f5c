"""Tables, column types and simulators. Nothing here knows of models."""
