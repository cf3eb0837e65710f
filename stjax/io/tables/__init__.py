"""From rows or a DataFrame to named columns, and from their cells to numbers."""
