"""The path simulator. `general.py` runs any model; `fast/` holds exact shortcuts for common kinds."""
