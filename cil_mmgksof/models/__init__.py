"""Models of the object, and the solves that fit them. `catalogue.MODELS` lists the models."""
