"""The time in a table or a Dataset: which columns hold it, and what they say."""
