"""Uncertain parameters: what is known of them, and what their uncertainty does to an answer."""
