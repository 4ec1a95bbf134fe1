"""Files, tables and experiments. Nothing here knows a model."""
