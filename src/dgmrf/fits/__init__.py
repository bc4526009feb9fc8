"""How a model is learned. Imports `model` and below."""
