"""What a user states: the study file, expressions, shapes and conditions."""
