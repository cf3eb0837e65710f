"""What `fit`, `condition` and `load` return: one class for each kind of model."""
