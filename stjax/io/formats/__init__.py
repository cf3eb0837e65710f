"""From bytes to rows of text, a DataFrame or a Dataset: one file for each format."""
