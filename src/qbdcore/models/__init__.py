"""The catalogue of models: for each, its parameters, its chain and its measures."""
