"""The reduced equation: its inputs, their step responses, the POD of those, and projection."""
