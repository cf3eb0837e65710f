"""From a model and data to estimates: criteria, the search and standard errors."""
