"""Parameters, constraints and small numerical atoms."""
