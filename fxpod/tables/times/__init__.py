"""From a column of times or time stamps to the model's time."""
