"""How well a model predicts: cross-validation, scores and residuals."""
