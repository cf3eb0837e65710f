"""What users call: each function checks, delegates to the layers below, and labels."""
