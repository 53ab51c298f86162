"""The background work behind both widgets. Nothing here imports Qt."""
