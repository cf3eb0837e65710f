"""The `.stjax` file, from and to plain records. It holds JSON and arrays, and no code."""
