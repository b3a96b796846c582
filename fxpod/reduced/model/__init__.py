"""The stored matrices, the reduced equation, and its propagator."""
