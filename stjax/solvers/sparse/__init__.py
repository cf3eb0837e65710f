"""The sparse solver: fields on meshes and graphs, and random effects, through their precision."""
