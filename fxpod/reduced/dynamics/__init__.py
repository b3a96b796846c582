"""The reduced equation in time: simulation, smoothing and filtering."""
