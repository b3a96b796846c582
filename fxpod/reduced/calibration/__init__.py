"""Uncertain parameters: what is known of them, and what that doubt does to an answer."""
