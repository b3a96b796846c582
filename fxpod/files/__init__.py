"""Tables, the study file, the model file, exports and plots."""
