"""From a table or a Dataset to readings over time, site and variable."""
