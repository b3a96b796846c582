"""Find an unknown source from noisy point sensors."""

__version__ = "0.1.0"
