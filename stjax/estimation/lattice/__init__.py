"""The estimators that only a `STARG` model has."""
