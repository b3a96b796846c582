"""The model file, and safe writing."""
